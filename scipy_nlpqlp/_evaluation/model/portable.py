"""Lets a Hessian reach the workers even if it does not pickle as the other functions must.

A run does not depend on its Hessians, so one that is a lambda must not be what ends it.
"""

import pickle
from collections.abc import Callable
from functools import cached_property
from typing import Any

from .second_derivatives import UnusableError


class Portable:
    """Calls ``function``. ``by_cloudpickle`` says whether the pool uses that by itself."""

    def __init__(self, function: Callable[..., Any], by_cloudpickle: bool) -> None:
        self._function, self._by_cloudpickle = function, by_cloudpickle

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._recipe

    @cached_property
    def _recipe(self) -> tuple[Any, ...]:
        from . import by_value

        # If the pool can pickle it, it should: data that it shares with fun is then sent once.
        if _pickled(self._function, by_value.dumps if self._by_cloudpickle else pickle.dumps):
            return _itself, (self._function,)
        packed = _pickled(self._function, by_value.dumps)
        return (_itself, (_left_behind,)) if packed is None else (pickle.loads, (packed,))


def _pickled(function: Callable[..., Any], dumps: Callable[[Any], bytes]) -> bytes | None:
    try:
        return dumps(function)
    except Exception:  # Pickling runs the code of any class, which may raise anything.
        return None


def _itself(function: Callable[..., Any]) -> Callable[..., Any]:
    return function


def _left_behind(*arguments: Any) -> Any:
    raise UnusableError("does not pickle, so it cannot be sent to the workers")
