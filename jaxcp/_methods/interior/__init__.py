"""Methods that follow the central path."""
