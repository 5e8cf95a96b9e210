"""Coding a lead sample by sample: linear prediction, after any rescaling has been undone."""
