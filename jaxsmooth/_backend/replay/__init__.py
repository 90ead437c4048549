"""A function and its gradient, traced by JAX and run by NumPy, so that nothing is compiled."""
