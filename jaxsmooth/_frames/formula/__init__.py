"""From the text of a formula to its terms. It sees no data."""
