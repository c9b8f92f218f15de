"""Space-filling designs for `sweep`, which cover many dimensions with fewer points than a grid.

`ranges` maps each swept name to (low, high). Names listed in `log` are spread evenly in their
logarithm. The same `seed` gives the same points, and they are made a chunk at a time.
"""

from greyfit._api.designs import LatinHypercube, Sobol
from greyfit._api.names import publish as _publish

__all__ = ["LatinHypercube", "Sobol"]

_publish(__name__)
