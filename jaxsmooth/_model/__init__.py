"""What a model is made of: bases, random effects, noise models, families, and their parameters."""
