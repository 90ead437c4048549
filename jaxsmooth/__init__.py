"""Smoothing splines with random effects, tuned by autodiff."""
