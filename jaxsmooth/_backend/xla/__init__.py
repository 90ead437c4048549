"""From the steps of a trace to a program that XLA compiles quickly.

`retrace.py` hands the steps back to JAX. On a CPU, `kernels.py` first joins the small ones, and
`spelled_out.py` replaces those for which XLA would call a library.
"""
