"""The data-frame door: `fit` and `load`, and `Fit` as a thin front on a `FitRecord`."""
