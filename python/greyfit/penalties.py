"""Penalties to add to the cost, given as `penalties=[...]`.

A plain function f(x, u, p) or f(x, u, p, t) is a penalty too: what it returns is added at every
row. Penalties on parameters count once, however long the records are.
"""

from greyfit._api.names import publish as _publish
from greyfit._api.penalties import L1, GroupSparsity, Prior, Ridge, StateBarrier

__all__ = ["L1", "GroupSparsity", "Prior", "Ridge", "StateBarrier"]

_publish(__name__)
