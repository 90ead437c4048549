"""A response from a family: the mode of the penalised likelihood, and the criteria there.

The sum of squares in (2.2) becomes minus twice a log likelihood. `mode.py` minimises that by
Newton's method, each step of which is the normal equations (2.3) with new weights, as solved in
`penalized.py`. `inner.py` holds what those steps share, and `columns.py` the columns of the rows.

`scores.py` has the formulas of the criteria: start at `laplace_approximation`. `nearby.py` gives
their gradient without compiling, `tilts.py` lets ML move the unpenalised coefficients, and
`solution.py` makes the estimates.
"""
