"""Every released name, argument and default stays as it is.

`samples/interface.txt` lists them. Lines are added to it, and a line changes only to take a further
optional argument. `python tests/test_interface.py` prints the present interface.
"""

import inspect
import pickle
import re
import traceback
import typing
from pathlib import Path

import pytest

import greyfit as gf
from models import DUFFING, build, duffing, duffing_data, duffing_model, logistic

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


def exported():
    members = [(module, getattr(module, name)) for module in MODULES for name in module.__all__]
    return [(module, member) for module, member in members if callable(member)]


def test_public_things_go_by_their_public_names():
    for module, member in exported():
        assert member.__module__ == module.__name__
        assert pickle.loads(pickle.dumps(member)) is member
    for each in received():
        assert type(each) is getattr(gf, type(each).__name__)
    assert (
        typing.get_type_hints(gf.Profile)["values"] == typing.get_type_hints(gf.Linearization)["A"]
    )


@pytest.mark.parametrize("make", [gf.Model, gf.Model.from_callbacks])
def test_a_traceback_shows_the_public_error(make):
    model = make(lambda x, u, p: p.typo * x, params={"a": 1}, x0=[1])
    with pytest.raises(gf.InputError) as caught:
        model.simulate(gf.Data(t=[0, 1]))
    for error in (caught.value, pickle.loads(pickle.dumps(caught.value))):
        assert traceback.format_exception_only(error)[0].startswith("greyfit.InputError: there is")


def test_every_public_argument_has_a_real_type():
    functions = [member for _, member in exported() if inspect.isfunction(member)]
    for kind in (member for _, member in exported() if inspect.isclass(member)):
        names = [name for name in dir(kind) if name[0] != "_" or name in ("__init__", *PROTOCOLS)]
        members = [getattr(kind, name) for name in names]
        functions += [m for m in members if inspect.isfunction(m) or inspect.ismethod(m)]
    vague = [
        (function.__qualname__, name)
        for function in functions
        for name, argument in inspect.signature(function).parameters.items()
        if name != "self"
        and function.__qualname__ != "Minimum.__init__"
        and re.search(r"\b(Any|_empty)\b", str(argument.annotation))
    ]
    assert vague == []


def test_a_users_subclass_of_model_survives_a_fit():
    class Labelled(gf.Model):
        def __init__(self, label):
            super().__init__(logistic, params={"r": 3}, x0=[0.3])
            self.label = label

    model = Labelled.from_ode(duffing, params=DUFFING, x0=[0.4, 0], substeps=1)
    model.label, data = "rig 2", duffing_data(30)
    for result in (gf.fit(model, data), *gf.fit_each(model, [data])):
        assert (type(result.model), result.model.label) == (Labelled, "rig 2")
    assert model.x0.value.tolist() == [0.4, 0]


def test_what_a_user_assigns_to_a_result_holds(tmp_path):
    result = gf.fit(duffing_model(1.2), duffing_data(30, 0.01), optimizer="adam", max_iter=500)
    size, result.label = len(pickle.dumps(result)), "first try"
    result.history = result.history[-1:]
    assert len(pickle.dumps(result)) < size / 2
    assert result.robust().label == "first try"
    result.save(tmp_path / "short")
    assert len(gf.load(tmp_path / "short").history) == 1


def test_a_warning_points_at_the_users_line():
    model, data = build("blow-up"), gf.Data(t=[0, 20])
    for options in ({}, {"params": {"a": [0.1]}}):
        with pytest.warns(RuntimeWarning, match="blows up") as caught:
            model.simulate(data, **options)
        assert caught[0].filename == __file__


if __name__ == "__main__":
    print(*interface(), sep="\n")
