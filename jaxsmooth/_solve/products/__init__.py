"""From rows to sums: the columns of a model, and their cross products."""
