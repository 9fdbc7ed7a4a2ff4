"""Input programs, families of distributions and their transforms."""
