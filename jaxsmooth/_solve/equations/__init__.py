"""From sums and parameters to a criterion, estimates and a posterior."""
