"""Keeping a user's functions and arrays in float64, whatever the types of the program around."""
