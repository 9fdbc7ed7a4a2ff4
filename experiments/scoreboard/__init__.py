"""Auto on every kind of problem, over many seeds: calls, errors, coverage and time."""
