"""What runs the pure steps from the host: it calls g, counts, reports and keeps to a budget."""
