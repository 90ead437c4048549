"""The search for the lowest minimum of a function. It knows no model."""
