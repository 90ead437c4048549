"""The API for formulas and data frames: `fit`, `load` and `compare`, and the warnings of a fit.

The methods of `Fit` check their arguments, and hand its `FitRecord` to the functions of `_post`.
"""
