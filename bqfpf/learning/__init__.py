"""The active-learning loop and its criteria."""
