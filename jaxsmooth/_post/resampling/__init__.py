"""Simulated responses from a fit, and the parametric bootstrap that fits the model to each."""
