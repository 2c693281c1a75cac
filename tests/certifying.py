"""Puts another judgement in the certifier's place, or watches it at work."""

from contextlib import contextmanager

import pytest

from scipy_nlpqlp import IFail
from scipy_nlpqlp._base.codes import Certificate
from scipy_nlpqlp._certify.certifier import Certifier


@contextmanager
def examining_by(examine):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Certifier, "examine", examine)
        yield


def unchecked():
    """Within this block a run succeeds at the first point that it proposes."""

    def approve(*arguments):
        yield from ()
        return Certificate(IFail.SUCCESS, 0.0, None)

    return examining_by(approve)


@contextmanager
def watched(read):
    """Gives a list with a pair for each examination: what ``read`` gave before it, and after."""
    spans, examine = [], Certifier.examine

    def watch(*arguments):
        before = read()
        finding = yield from examine(*arguments)
        spans.append((before, read()))
        return finding

    with examining_by(watch):
        yield spans
