"""Methods that exchange variables with their complements."""
