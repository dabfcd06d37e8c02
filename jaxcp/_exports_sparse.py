"""Public names, in addition to those in the package root."""

__all__: list[str] = []
