"""Canonical problems: their data and their values."""
