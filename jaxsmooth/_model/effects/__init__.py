"""Random effects: Z as group codes, and the pattern of Sigma."""
