"""The data-frame door: from a formula and a frame to the engine, and back."""
