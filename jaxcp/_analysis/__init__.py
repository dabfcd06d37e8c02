"""What one asks about a problem and its answer afterwards."""
