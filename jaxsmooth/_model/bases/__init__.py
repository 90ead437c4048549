"""Bases: from an input to columns, whitened so that each penalty is the identity."""
