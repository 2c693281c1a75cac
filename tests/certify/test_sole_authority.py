"""In the source, only `_certify` makes a certificate or names success as an outcome."""

import ast
from pathlib import Path

import pytest

import scipy_nlpqlp

PACKAGE = Path(scipy_nlpqlp.__file__).parent


def last_name(node):
    return getattr(node, "attr", None) or getattr(node, "id", None)


def is_constant(node):
    return isinstance(node, ast.Constant)


def makes_certificate(node):
    """By a call of the class or of its methods, or under another name."""
    if isinstance(node, ast.alias):
        return node.name == "Certificate" and node.asname is not None
    if isinstance(node, ast.ClassDef):
        return "Certificate" in map(last_name, node.bases)
    if not isinstance(node, ast.Call):
        return False
    return "Certificate" in (last_name(node.func), last_name(getattr(node.func, "value", None)))


def only_read(tree):
    """The nodes that are compared with, or are keys of a table, or are listed in a constant."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Compare):
            for side in node.left, *node.comparators:
                yield from getattr(side, "elts", [side])
        elif isinstance(node, ast.Dict):
            yield from node.keys
    for node in tree.body:
        if isinstance(node, ast.Assign) and isinstance(node.value, ast.Tuple):
            yield from node.value.elts


def names_success(node):
    if isinstance(node, ast.Call) and last_name(node.func) == "IFail":
        return any(map(is_constant, node.args))
    if isinstance(node, ast.Subscript):
        return last_name(node.value) == "IFail"
    return last_name(node) == "SUCCESS" and isinstance(node.ctx, ast.Load)


def sets_success(node):
    """Whether a result's field is set from anything but a certificate."""
    if isinstance(node, ast.keyword) and node.arg == "success":
        return "certificate" not in ast.unparse(node.value)
    name = node.slice.value if is_constant(getattr(node, "slice", None)) else None
    is_stored = isinstance(getattr(node, "ctx", None), ast.Store)
    return is_stored and "success" in (name, getattr(node, "attr", None))


def claims(source):
    """The lines that could make a run succeed."""
    tree = ast.parse(source)
    harmless = set(only_read(tree))
    return [
        node.lineno
        for node in ast.walk(tree)
        if makes_certificate(node)
        or sets_success(node)
        or (names_success(node) and node not in harmless)
    ]


def test_only_the_certifier_claims_success():
    found = {
        path.relative_to(PACKAGE): lines
        for path in PACKAGE.rglob("*.py")
        if (lines := claims(path.read_text(encoding="utf-8")))
    }
    assert {path.parts[0] for path in found} == {"_certify"}, found


@pytest.mark.parametrize(
    "source",
    [
        "def stop(): return IFail.SUCCESS",
        "def stop(): yield codes.IFail.SUCCESS",
        "change = Change(stop=IFail.SUCCESS if is_close else None)",
        "table = {IFail.UPHILL: IFail.SUCCESS}",
        "ifail = IFail(0)",
        "ifail = IFail['SUCCESS']",
        "proof = Certificate(ifail, 0.0, None)",
        "proof = Certificate._make(fields)",
        "from .codes import Certificate as Proof",
        "result.success = True",
        "result['success'] = True",
        "result = Result(success=ifail == 0)",
    ],
)
def test_another_route_would_be_found(source):
    assert claims(source)


@pytest.mark.parametrize(
    "source",
    [
        "is_done = ifail is IFail.SUCCESS",
        "is_done = ifail in (IFail.SUCCESS, IFail.CALLBACK)",
        "table = {IFail.SUCCESS: 0}",
        "is_proof = isinstance(finding, Certificate)",
    ],
)
def test_reading_the_outcome_is_no_claim(source):
    assert not claims(source)
