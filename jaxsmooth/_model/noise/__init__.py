"""Noise that is serially correlated or unequal in variance, and how its rows are whitened."""
