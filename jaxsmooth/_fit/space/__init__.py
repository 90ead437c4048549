"""What the search moves in: its coordinates, their ranges, and what lies at their ends."""
