"""From cross products and covariance parameters to a criterion, estimates and a posterior.

Read `system.py` first, which sets up the normal equations (2.3), and then `elimination.py`, which
solves them. At the top of that file, `smoother_trace` is tr A of (2.5), and `residual_squares` is
`y'(I - A)^2 y`. Those two numbers are what `GCV.score` in `criteria.py` makes (5.3) of.

`estimates.py` and `posterior.py` give the fit and its uncertainty at the tuned parameters, and
`problem.py` holds a model together with its sums. `reduce.py` and `pools.py` make the system
cheaper for a search, without changing the criterion.
"""
