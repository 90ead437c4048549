"""The fit and the criterion at given covariance parameters.

Equation numbers are those of Gu and Ma (2005). A Gaussian model takes three steps:

1. `products/` sums the rows into X'WX, X'Wy and y'Wy, where X has the columns of eta and of Z.
2. `equations/` solves the normal equations (2.3) from those sums. That gives the trace and the
   residuals of the smoothing matrix A of (2.5), and the determinant that a likelihood needs.
3. `criteria.py` makes GCV (5.3), UBRE (5.4), REML or ML of those few numbers.

For a family, `laplace/` repeats the first two steps until it has the mode, and applies Laplace's
approximation there. `shortcuts/` has cheaper forms of the second step for a search, and
`identification/` judges what the data determine.
"""
