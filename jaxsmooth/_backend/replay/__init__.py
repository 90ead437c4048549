"""Functions that JAX has traced and NumPy runs, so that nothing is compiled.

`trace.py` flattens JAX's trace to a list of steps, `planner.py` turns each step into a NumPy call
by the rules of `rules.py`, and `replay.py` runs the calls of a gradient. A *point* is a value of
the arguments that vary, such as one member of a batch, and one pass serves many points.

The same steps serve a function that is compiled after all. `folding.py` has NumPy do those that
read only constants, and the package `xla` hands the rest back to JAX.
"""
