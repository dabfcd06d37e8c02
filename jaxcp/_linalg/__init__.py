"""Linear algebra that knows nothing of complementarity."""
