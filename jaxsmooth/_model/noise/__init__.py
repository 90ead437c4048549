"""Noise that is serially correlated, or unequal in variance, and how rows are whitened."""
