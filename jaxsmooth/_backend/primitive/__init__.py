"""The JAX primitive that stands for a whole call of the engine, in traced code.

`calls.py` has the two ways to use it, and says why each is needed.
"""
