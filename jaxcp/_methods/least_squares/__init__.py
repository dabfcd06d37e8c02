"""Levenberg-Marquardt methods."""
