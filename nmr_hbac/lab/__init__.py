"""Measured data held against the model: fits and their errors."""
