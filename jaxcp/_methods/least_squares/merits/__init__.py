"""Sums of squares that vanish at a form's solutions: what Levenberg-Marquardt steps minimise."""
