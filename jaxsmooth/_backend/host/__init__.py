"""Behaving well inside the user's program, with its settings, devices, forks and memory caps."""
