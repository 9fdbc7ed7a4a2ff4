from .regression import fit as fit
from .regression import integral as integral
from .regression import probability as probability
