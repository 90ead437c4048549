"""Saving a `FitRecord` to a file, and loading it again.

A file is a zip archive of one JSON document and some arrays (`archive.py`). It holds only plain
data, so loading runs no code from it. A file may be damaged, so loading checks the sizes of its
members (`members.py`), the types of its fields (`schema.py`) and their agreement (`agreement.py`).
"""
