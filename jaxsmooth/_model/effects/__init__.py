"""The random effects `Z b`, with Z held as group codes, and the structure of their Sigma."""
