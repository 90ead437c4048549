"""Reading columns from the frames of pandas, polars, pyarrow and others, and handing results back.

`tables.read_table` is the entry point. It turns each column into a `plain.Column` of NumPy arrays,
and `labels.code` finds the levels of those that are factors. Nothing here knows about formulas.
"""
