"""What a write-up quotes: the summary, tests, tables of intervals and comparisons of models."""
