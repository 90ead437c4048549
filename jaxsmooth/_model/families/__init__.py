"""The distributions of a response that is not Gaussian.

A new family is one file with a subclass of `Family` or `ScaleFamily`, and one entry in
`built_in.FAMILIES`. Code outside this package asks a family for its traits, and never tests its
name.
"""
