"""Black-box terms δ(x, u; ω) for the physics that a model leaves out.

Pass one as a model's `residual`. It is added to the step, or to the right-hand side in continuous
time, and starts at zero. Every kind takes `states`, the equations that get a term, and all but
`Dictionary` take `of`, the states and inputs that the term depends on. Both are lists of names or
of state numbers, and default to all.
"""

from greyfit._api.names import publish as _publish
from greyfit._api.residuals import Dictionary, Fourier, Network, Polynomial, Radial

__all__ = ["Dictionary", "Fourier", "Network", "Polynomial", "Radial"]

_publish(__name__)
