"""From evidence to a function of the parameters, with its error."""
