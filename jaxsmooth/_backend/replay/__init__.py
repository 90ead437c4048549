"""A function and its gradient, traced by JAX and run by NumPy, so that nothing is compiled.

`trace.py` flattens JAX's trace to a list of steps, `plan.py` turns each step into a NumPy call by
the rules of `rules.py`, and `replay.py` runs the calls. A *point* is a value of the argument that
the gradient is taken in, and one pass serves many points.
"""
