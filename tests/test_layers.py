"""Imports point only downwards, as the page on the architecture says."""

import ast
from collections import defaultdict
from importlib.util import resolve_name
from pathlib import Path

import pytest

import scipy_nlpqlp

PACKAGE = Path(scipy_nlpqlp.__file__).parent
# From the bottom up.
ALGORITHMS = [
    "_base",
    "_qp",
    "_derivatives",
    "_scaling",
    "_sqp",
    "_certify",
    "_safeguards",
    "_analysis",
    "_methods",
]
BELOW = {layer: set(ALGORITHMS[:index]) for index, layer in enumerate(ALGORITHMS)} | {
    "_evaluation": {"_base"},
    "_interface": {*ALGORITHMS, "_evaluation"},
    "_api": {"_base", "_interface"},
}


def imported_by(folder):
    """The modules of the package that the files in a folder import, without the package's name."""
    found = set()
    for path in (PACKAGE / folder).rglob("*.py"):
        package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                name = resolve_name("." * node.level + (node.module or ""), package)
                found.add(name.partition(".")[2])
    return found


@pytest.mark.parametrize("layer", BELOW)
def test_a_layer_imports_only_what_is_below_it(layer):
    layers = {name.split(".")[0] for name in imported_by(layer)}
    assert layers
    assert layers <= {layer, *BELOW[layer]}


@pytest.mark.parametrize(("one", "other"), [("fsqp", "composite"), ("composite", "fsqp")])
def test_the_methods_know_nothing_of_each_other(one, other):
    assert not any(name.startswith(f"_methods.{other}") for name in imported_by(f"_methods/{one}"))


def test_every_layer_is_listed_and_nothing_else_is_public():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == BELOW.keys()
    public = {name for name in vars(scipy_nlpqlp) if not name.startswith("_")}
    assert public == set(scipy_nlpqlp.__all__)


def test_no_two_constants_have_one_name():
    """A name then says which constant is meant, wherever it is read or searched for."""
    homes = defaultdict(list)
    for path in PACKAGE.rglob("*.py"):
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            for name in ast.walk(node) if isinstance(node, ast.Assign | ast.AnnAssign) else ():
                if isinstance(name, ast.Name) and isinstance(name.ctx, ast.Store):
                    homes[name.id].append(path.name)
    constants = {name: files for name, files in homes.items() if name.isupper()}
    assert len(constants) > 100
    assert not {name: files for name, files in constants.items() if len(files) > 1}
