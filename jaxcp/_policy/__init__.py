"""Which methods to try on which form, and in what order."""
