"""The model g, traced or as a black box, and the count of its calls."""
