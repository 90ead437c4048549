"""From a formula and data to the engine's input."""
