"""What a fit says about its curves and coefficients, with intervals."""
