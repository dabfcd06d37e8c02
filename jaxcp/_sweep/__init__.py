"""`sweep`: many problems, built and solved a chunk at a time."""
