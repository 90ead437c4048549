"""Living in another program: its settings, its forks and its caps on memory."""
