"""From the steps of a trace to a program that XLA compiles quickly.

`retrace.py` hands the steps back to JAX. For a CPU, `kernels.py` first joins the small ones.
`products.py`, `triangles.py` and `windows.py` spell out those that a kernel cannot hold.
"""
