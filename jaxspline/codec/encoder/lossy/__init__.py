"""Coding a lead as a wavelet residual within its error budget."""
