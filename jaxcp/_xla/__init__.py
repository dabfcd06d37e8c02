"""Every custom primitive, callback and XLA workaround. Nothing here knows of complementarity."""
