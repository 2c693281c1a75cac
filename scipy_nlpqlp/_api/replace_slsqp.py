"""Puts the solver in SLSQP's place, for libraries that only know that name."""

import functools
import inspect
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import scipy

# The private function that runs SLSQP, and the modules in which its two callers look it up.
PRIVATE_NAME = "_minimize_slsqp"
SLSQP_CALLERS = {"scipy.optimize._minimize": "minimize", "scipy.optimize._slsqp_py": "fmin_slsqp"}


def replace_slsqp(**options: Any) -> AbstractContextManager[None]:
    """Run `nlpqlp` wherever SciPy's SLSQP is called, for the length of a ``with`` block.

    This is for libraries that take the name ``"SLSQP"`` but no function, such as ``shgo``,
    statsmodels, lmfit and OpenMDAO, and for ``fmin_slsqp``. Results are those of `nlpqlp`, except
    that ``status`` holds the nearest of SLSQP's numbers; ``ifail`` holds the `IFail`.

    SciPy is patched for all threads of this process, and restored when the last block is left in
    any way. A call takes the options of its own thread's innermost block, or, if there is none,
    of the newest block that is open.

    Parameters
    ----------
    **options
        Options of `nlpqlp` for every call. They win over those that the call itself gives.

    Raises
    ------
    ValueError, TypeError
        If an option is wrong, before the block begins.
    RuntimeError
        If this version of SciPy keeps SLSQP in another place. Nothing is patched then.

    Examples
    --------
    >>> from scipy.optimize import minimize, rosen
    >>> with replace_slsqp(maxiter=3):
    ...     result = minimize(rosen, [0.0, 0.0], method="SLSQP")
    >>> result.status, result.ifail
    (9, <IFail.ITERATION_LIMIT: 1>)
    """
    from .._interface.slsqp.adapter import check_options

    return _block(check_options(options))


@contextmanager
def _block(options: Mapping[str, Any]) -> Iterator[None]:
    key = _PATCH.open(options)
    try:
        yield
    finally:
        _PATCH.close(key)


class _Patch:
    """One patch serves all blocks, so that they may end in any order."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._blocks: dict[object, tuple[int, Mapping[str, Any]]] = {}
        self._originals: dict[Any, Callable[..., Any]] = {}

    def open(self, options: Mapping[str, Any]) -> object:
        key = object()
        with self._lock:
            if not self._blocks:
                self._originals = dict(_locate(*caller) for caller in SLSQP_CALLERS.items())
                for module, original in self._originals.items():
                    setattr(module, PRIVATE_NAME, self._stand_in(original))
            self._blocks[key] = threading.get_ident(), options
        return key

    def close(self, key: object) -> None:
        with self._lock:
            del self._blocks[key]
            if not self._blocks:
                for module, original in self._originals.items():
                    setattr(module, PRIVATE_NAME, original)

    def _stand_in(self, original: Callable[..., Any]) -> Callable[..., Any]:
        from .._interface.slsqp.adapter import run_as_slsqp

        @functools.wraps(original)
        def stand_in(*arguments: Any, **keywords: Any) -> Any:
            options = self._options()
            if options is None:  # Another thread has just left the last block.
                return original(*arguments, **keywords)
            return run_as_slsqp(options, *arguments, **keywords)

        return stand_in

    def _options(self) -> Mapping[str, Any] | None:
        with self._lock:
            blocks = list(self._blocks.values())
        own = [block for block in blocks if block[0] == threading.get_ident()]
        return (own or blocks)[-1][1] if blocks else None


def _locate(module_name: str, caller_name: str) -> tuple[Any, Callable[..., Any]]:
    """The module and its SLSQP, once it is sure that a patch there would take effect."""
    module = sys.modules.get(module_name)
    original, caller = getattr(module, PRIVATE_NAME, None), getattr(module, caller_name, None)
    code = caller and getattr(inspect.unwrap(caller), "__code__", None)
    if not (callable(original) and code and PRIVATE_NAME in code.co_names):
        raise RuntimeError(
            f"replace_slsqp does not work with SciPy {scipy.__version__}: {caller_name} no longer "
            f"calls {module_name}.{PRIVATE_NAME}. Pass method=nlpqlp where you can, upgrade "
            "scipy_nlpqlp, or install an earlier SciPy."
        )
    return module, original


_PATCH = _Patch()
