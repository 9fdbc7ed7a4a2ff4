"""What has effects: the loops that call g, count the calls and report progress."""
