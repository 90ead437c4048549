"""Bases that turn an input into columns, transformed so that each penalty is the identity."""
