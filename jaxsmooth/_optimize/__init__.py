"""The search for the lowest minimum of a function in a box. It knows no model.

One search serves a batch of functions, its *members*; a single fit is a batch of one. Start with
`search.py`, which lists the phases, and `minimize.py`, whose loop runs them.
"""
