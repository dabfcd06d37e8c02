"""The public problem classes: their data, input checks and reduction to a form."""
