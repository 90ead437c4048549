"""What every room uses: arrays, pytrees, factorisations and compiling. It knows no model."""
