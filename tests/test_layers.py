"""Imports point only downwards, as the page on the architecture says."""

import ast
from pathlib import Path

import pytest

import scipy_nlpqlp

PACKAGE = Path(scipy_nlpqlp.__file__).parent
BASE = {"_arrays", "_codes", "_sparse"}
BELOW = {
    "_qp": BASE,
    "_sqp": BASE | {"_qp"},
    "_feasible": BASE | {"_qp", "_sqp"},
    "_reformulations": BASE | {"_qp", "_sqp"},
    "_evaluation": BASE | {"_sqp.requests"},
    "_interface": BASE | {"_sqp", "_feasible", "_reformulations", "_evaluation"},
}


def imported_from_outside(layer):
    trees = [ast.parse(path.read_text(encoding="utf-8")) for path in (PACKAGE / layer).glob("*.py")]
    nodes = [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    return {node.module for node in nodes if node.level > 1}


@pytest.mark.parametrize("layer", BELOW)
def test_a_layer_imports_only_what_is_below_it(layer):
    names = imported_from_outside(layer)
    assert names
    assert {name for name in names if not {name, name.split(".")[0]} & BELOW[layer]} == set()


def test_every_layer_is_listed_and_nothing_else_is_public():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == BELOW.keys()
    public = {name for name in vars(scipy_nlpqlp) if not name.startswith("_")}
    assert public == set(scipy_nlpqlp.__all__)
