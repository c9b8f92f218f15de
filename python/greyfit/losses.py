"""Losses on the error, which is prediction minus measurement times the root of its weight.

Each equals the squared error near zero. A plain function `loss(error)` or
`loss(predicted, measured)` of one row's outputs serves as well.
"""

from greyfit._api.losses import Cauchy, Huber, Squared
from greyfit._api.names import publish as _publish

__all__ = ["Cauchy", "Huber", "Squared"]

_publish(__name__)
