"""The coordinates in which the search moves, their ranges, and the limits at their ends.

The smooths and effects (`ranges`), the noise (`noise`) and the family (`family`) each bring blocks
of parameters (`block`). A `Space` is the concatenation of a model's blocks.
"""
