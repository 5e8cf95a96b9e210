"""Fits with constraints or a robust loss, beside SciPy and other peers."""
