"""Canonical problems: their data, their values, and how their solutions move with the data."""
