"""From a problem to the minimum of its criterion.

`lowest.py` hands an objective to the search. The other files say where that search starts, and
what its ranges are, for each kind of parameter.
"""
