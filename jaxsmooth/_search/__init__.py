"""The minimum of a criterion, and its derivative. `fitting` is the way in."""
