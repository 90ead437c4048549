"""Other forms of the equations, with the same criterion, that only a search uses."""
