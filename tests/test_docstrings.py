"""Every public function, class and method says what it takes and gives, and has an example."""

import doctest
import inspect
import re

import matplotlib
import pytest

import greyfit as gf

matplotlib.use("Agg")
from matplotlib import pyplot

MODULES = (gf, gf.designs, gf.losses, gf.optimizers, gf.penalties, gf.residuals)
EXPORTED = {
    name: getattr(module, name)
    for module in MODULES
    for name in module.__all__
    if callable(getattr(module, name))
}
METHODS = {
    f"{name}.{method}": function
    for name, kind in EXPORTED.items()
    if inspect.isclass(kind)
    for method, function in inspect.getmembers(kind, callable)
    if (method[0] != "_" or method == "__call__")
    and (getattr(function, "__module__", None) or "").startswith("greyfit")
}
PUBLIC = EXPORTED | METHODS


def sections(member):
    _, *parts = re.split(r"\n(\w+)\n-+\n", inspect.cleandoc(member.__doc__))
    return dict(zip(parts[::2], parts[1::2], strict=True))


@pytest.mark.parametrize("name", PUBLIC)
def test_arguments_and_results_are_described(name):
    member, found = PUBLIC[name], sections(PUBLIC[name])
    assert "Examples" in found
    # Users receive those with attributes, and do not construct them.
    if "Attributes" not in found and not name.endswith("Error"):
        signature = inspect.signature(member)
        entries = re.findall(r"^\**(\w[\w, ]*?)(?: :.*)?$", found.get("Parameters", ""), re.M)
        described = [argument for entry in entries for argument in entry.split(", ")]
        assert sorted(described) == sorted(signature.parameters.keys() - {"self"})
        assert ("Returns" in found) == (
            signature.return_annotation not in ("None", signature.empty)
        )


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs_by_itself(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, 0)
    outcome = doctest.DocTestRunner().run(example)
    pyplot.close("all")
    assert (outcome.failed, outcome.attempted > 1) == (0, True)
