"""From a formula and a frame to the engine's input."""
