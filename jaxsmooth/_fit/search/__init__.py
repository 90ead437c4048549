"""The minimum of an objective over a space. `minimize` is the way in."""
