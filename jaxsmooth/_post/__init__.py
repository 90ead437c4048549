"""What comes after a fit: inference, tests, the bootstrap, plots and saved files."""
