"""Turn plain NumPy functions into expression graphs by running them on symbols."""

from greyfit._trace.array import SymbolArray, as_nodes, as_vector, call, new_inputs
from greyfit._trace.graph import Function, Graph
from greyfit._trace.symbol import Symbol
from greyfit._trace.tracer import trace

__all__ = [
    "Function",
    "Graph",
    "Symbol",
    "SymbolArray",
    "as_nodes",
    "as_vector",
    "call",
    "new_inputs",
    "trace",
]
