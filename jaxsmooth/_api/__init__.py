"""The public functions and classes, for arrays and for frames."""
