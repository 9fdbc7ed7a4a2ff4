"""From any function of the parameters to bounds, components and indices."""
