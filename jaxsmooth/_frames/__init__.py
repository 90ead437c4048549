"""From a formula and a data frame to the arrays that the engine fits.

`formula` parses the text, `data` reads the frame's columns, and `spec` combines the two into a
model with its knots and levels. `record` holds the result of fitting it.
"""
