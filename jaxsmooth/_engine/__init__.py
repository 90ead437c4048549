"""The engine: rows to moments, moments to a criterion, and the search for its minimum."""
