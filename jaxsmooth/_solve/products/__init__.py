"""From rows to sums: the columns of a model, and their cross products.

`layout.py` makes the columns, and `accumulate.py` is the one place that sums X'WX. `collect.py`
calls it for a Gaussian model, after the light first pass of `pilot.py`, and gives a
`CrossProducts`.
"""
