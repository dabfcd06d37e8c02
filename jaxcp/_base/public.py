"""Which classes users can name."""

import sys


def is_public(kind: type) -> bool:
    return getattr(sys.modules["jaxcp"], kind.__name__, None) is kind
