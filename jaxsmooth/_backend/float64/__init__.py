"""Running the engine in float64 and without a mesh, whatever the types of the program around it."""
