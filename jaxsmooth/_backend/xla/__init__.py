"""From the steps of a trace to a program that suits XLA on one platform.

`retrace.py` hands the steps back to JAX, and `blocks.py` runs them over a batch.

`cpu.py` first has `kernels.py` join the small steps, which makes XLA compile sooner. `products.py`,
`triangles.py` and `windows.py` spell out those that a kernel cannot hold.

`accelerators.py` makes few and large steps for a GPU, by the sizes of `room.py`, and has `sums.py`
take the place of atomic additions.
"""
