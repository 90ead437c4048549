"""What every package uses: arrays, pytrees, factorisations and compiling. It knows no model."""
