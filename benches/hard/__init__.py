"""Whole fits of stiff differential equations, against the solvers that are made for them.

Each is timed in a fresh process, from the model's definition to the estimates. A peer is SciPy's
`least_squares` over its solver's forward sensitivities, with every state scaled to a size of one.
"""
