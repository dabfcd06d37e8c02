"""Batches as stacks of instances, on one device or divided among several."""
