"""Applications as builders: fill one with your own numbers, and read its results by name."""

__all__: list[str] = []
