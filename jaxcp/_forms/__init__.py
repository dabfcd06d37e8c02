"""Canonical forms: what solvers work on, and what judges and differentiates their answers."""
