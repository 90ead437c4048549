"""Whole fits: which search each model gets, the derivative of its minimum, and its status."""
