"""Runs stages of methods on a stack and differentiates the result. It knows no method by name."""
