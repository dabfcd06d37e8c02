"""Newton's method, on one residual or another."""
