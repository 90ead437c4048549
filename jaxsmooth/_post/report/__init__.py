"""What a write-up quotes: the summary, the log likelihood and the table of coefficients."""
