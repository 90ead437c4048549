"""What a `FitRecord` says about its curves, coefficients and effects, with intervals."""
