"""The fit and the criterion at given parameters."""
