"""New responses from a fit, and fits to them."""
