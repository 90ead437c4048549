"""The array API: pure functions over pytrees, which JAX can trace, batch and differentiate."""
