"""From a parsed formula and the data to a `Spec`, and from there to the engine's input.

The steps, in order:

- `sources` reads one frame or many batches, through `reading`. The *rows in use* are those that
  are complete and have a positive weight.
- `catalog` notes the range of each number and the levels of each factor, and `learning` the
  constants of `scale()` and `poly()`.
- `building` chooses knots, contrasts and groups. Its result is the `Spec` of `spec.py`.
- `encoding` and `noise` turn a `Spec` and its rows into the engine's arrays.
- `newdata` reads the rows to predict, by the same `Spec`.
"""
