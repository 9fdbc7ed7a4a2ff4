"""The search for the cheapest reliable design."""
