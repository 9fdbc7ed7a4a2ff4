"""What the user reads: the result, its summary and its figures."""
