"""Model functions f(x, u, p, t) in the styles that engineers write, one style to a file.

`test_trace_corpus.py` calls them with three states, or with `LONG`, two inputs and the parameters
`k`, `c` and `w`, which has six elements. States and inputs lie within ±3, and the time in [0, 10].
"""

from collections.abc import Callable
from typing import NamedTuple

LONG = 120


class Case(NamedTuple):
    function: Callable
    states: int = 3
    # What the error says, for a function that is refused at the line that ends in "# refused".
    advice: str | None = None


CASES: list[Case] = []


def traces(function):
    CASES.append(Case(function))
    return function


def traces_long(function):
    CASES.append(Case(function, LONG))
    return function


def refused(advice):
    def declare(function):
        CASES.append(Case(function, advice=advice))
        return function

    return declare
