"""A family's equations: the mode of the penalised likelihood, and the criteria there."""
