"""Every released name, argument and default stays as it is.

`samples/interface.txt` lists them. Lines are added to it, and a line changes only to take a further
optional argument. `python tests/test_interface.py` prints the present interface.
"""

import inspect
from pathlib import Path

import greyfit as gf
from models import duffing_data, duffing_model

PINNED = Path(__file__).parent / "samples" / "interface.txt"
MODULES = (gf, gf.designs, gf.losses, gf.optimizers, gf.penalties, gf.residuals)
PROTOCOLS = ("__call__", "__getitem__", "__len__", "_repr_html_")


def received():
    """One object of each type that users get and never construct."""
    model, data = duffing_model(residual=gf.residuals.Polynomial(0)), duffing_data(30, 0.01)
    problem, result = gf.Problem(model, data), gf.fit(model, data)
    return [
        result,
        result.history[0],
        result.minima[0],
        result.residual,
        result.profile("k"),
        result.simulate(data),
        model.linearize([0, 0], [0]),
        gf.diagnose(problem),
        gf.sweep(problem, {"k": [1.0]}),
    ]


def arguments(function):
    """The signature without its annotations."""
    declared = inspect.signature(function).parameters.values()
    return inspect.Signature([each.replace(annotation=each.empty) for each in declared])


def members(label, kind, instance=None):
    for name in dir(kind if instance is None else instance):
        member = inspect.getattr_static(kind, name, None)
        if not name.startswith("_") or name in PROTOCOLS:
            if inspect.isfunction(member) or isinstance(member, classmethod):
                yield f"{label}.{name}{arguments(getattr(kind, name))}"
            elif not (issubclass(kind, tuple) and hasattr(tuple, name)):
                yield f"{label}.{name}"


def interface():
    objects = {type(each): each for each in received()}
    lines = [line for kind, each in objects.items() for line in members(kind.__name__, kind, each)]
    for module in MODULES:
        for name in module.__all__:
            value, label = getattr(module, name), f"{module.__name__}.{name}"
            if not callable(value) or value in objects:
                lines.append(label)
            elif inspect.isfunction(value):
                lines.append(f"{label}{arguments(value)}")
            elif issubclass(value, Exception):
                lines.append(f"{label}: {', '.join(base.__name__ for base in value.__bases__)}")
            else:
                lines.append(f"{label}{arguments(value)}")
                lines += members(name, value, gf.Param(1.0) if value is gf.Param else None)
    return sorted(lines)


def test_the_interface_is_the_pinned_one():
    assert interface() == PINNED.read_text().splitlines()


if __name__ == "__main__":
    print(*interface(), sep="\n")
