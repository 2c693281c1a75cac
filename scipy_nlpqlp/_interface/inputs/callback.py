"""Reads ``callback``, in any of the forms in which SciPy's methods call it."""

import inspect
import sys
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from scipy.optimize import OptimizeResult

# Is given an entry of the history, and returns whether the run is to stop there.
Callback: TypeAlias = Callable[[Mapping[str, Any]], bool]

CALLBACK_FORMS = "callback(x), callback(intermediate_result) or callback(x, state)"


def read_callback(callback: Any) -> Callback | None:
    if callback is None:
        return None
    if not callable(callback):
        raise TypeError(f"callback must be callable, not {callback!r}")
    return partial(_wants_stop, _choose_form(callback), callback)


def without_state(callback: Any) -> Any:
    """The callback as SLSQP sees it, which passes x alone even to one that needs more."""
    if callable(callback) and _choose_form(callback) is _pass_x_and_state:
        return lambda x: callback(x)
    return callback


def _choose_form(callback: Any) -> Callable[[Any, Mapping[str, Any]], bool]:
    # As in SciPy, the name is looked for behind any decorators. But it is the outermost function
    # that must accept the call, since a decorator may supply arguments of its own.
    named, called = _signature(callback, unwrap=True), _signature(callback, unwrap=False)
    if named is not None and list(named.parameters) == ["intermediate_result"]:
        if _accepts(called, intermediate_result=None):
            return _pass_result
    elif _accepts(called, None):
        return _pass_x
    elif _accepts(called, None, None):
        return _pass_x_and_state
    raise TypeError(f"callback must have the form {CALLBACK_FORMS}, not callback{called}")


def _signature(callback: Any, unwrap: bool) -> inspect.Signature | None:
    """None if there is none, as for some built-in functions."""
    options: dict[str, Any] = {}
    if sys.version_info >= (3, 14):
        from annotationlib import Format

        # Annotations are evaluated here, and may use names that only a type checker imports.
        options["annotation_format"] = Format.FORWARDREF
    try:
        return inspect.signature(callback, follow_wrapped=unwrap, **options)
    except (TypeError, ValueError):
        return None


def _accepts(signature: inspect.Signature | None, *args: None, **keywords: None) -> bool:
    try:
        if signature is not None:
            signature.bind(*args, **keywords)
    except TypeError:
        return False
    return True


def _wants_stop(form: Callable[..., bool], callback: Any, entry: Mapping[str, Any]) -> bool:
    try:
        return form(callback, entry)
    except StopIteration:
        return True


def _pass_x(callback: Any, entry: Mapping[str, Any]) -> bool:
    callback(entry["x"])
    return False


def _pass_result(callback: Any, entry: Mapping[str, Any]) -> bool:
    callback(intermediate_result=_intermediate_result(entry))
    return False


def _pass_x_and_state(callback: Any, entry: Mapping[str, Any]) -> bool:
    """The form of ``trust-constr``, which alone reads what the callback returns."""
    return bool(callback(entry["x"].copy(), _intermediate_result(entry)))


def _intermediate_result(entry: Mapping[str, Any]) -> OptimizeResult:
    return OptimizeResult(
        x=entry["x"],
        fun=np.float64(entry["f"]),
        nit=entry["it"],
        kkt=entry["kkt"],
        scv=entry["scv"],
    )
