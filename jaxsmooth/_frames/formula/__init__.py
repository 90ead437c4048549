"""From the text of a formula to its terms, without looking at any data.

`formula.parse` is the entry point. `syntax` turns the text into a tree, `atoms` and `arithmetic`
read the variables and smooths at its leaves, and `algebra` expands products such as `a * b` into
terms. Once it is known which variables are factors, `terms` chooses their contrasts.
"""
