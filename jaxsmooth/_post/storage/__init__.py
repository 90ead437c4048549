"""From a `FitRecord` to a file, and back."""
