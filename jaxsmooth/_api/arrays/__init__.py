"""The array door: pure functions over pytrees."""
