"""Curves, predictions, residuals and random effects of a fit, with their intervals."""
