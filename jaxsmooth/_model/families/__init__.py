"""Distributions of the response. A new one is a file with a `Family`."""
