"""What the search minimises: a criterion's deviance, as a function of the covariance parameters."""
