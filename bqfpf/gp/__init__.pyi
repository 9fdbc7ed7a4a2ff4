from .regression import fit as fit
from .regression import integral as integral
