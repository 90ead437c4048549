"""Which coefficients and variances the data determine."""
