"""What every layer needs: statuses, solutions, pytrees, dtypes and NCP functions."""
