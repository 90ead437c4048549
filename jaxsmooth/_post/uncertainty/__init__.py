"""The error of the tuned parameters, and what it does to estimates and tests."""
