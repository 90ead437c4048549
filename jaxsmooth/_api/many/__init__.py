"""Many responses on one design: `fit_many`, and its result."""
