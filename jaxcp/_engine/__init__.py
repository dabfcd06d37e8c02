"""Runs methods in turn on a stack of instances. It knows no method by name."""
