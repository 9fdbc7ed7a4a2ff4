"""The parts of Auto, the default method, some of which NIPI and the design search share."""
