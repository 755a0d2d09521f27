"""The budget mode: farthest-first traversal."""
