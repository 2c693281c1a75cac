"""The options, their defaults and their checks."""

import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

from ..._base.arrays import EPSILON, Vector
from ..._base.requests import Scheme
from ..._base.settings import Settings
from ..._derivatives.stencils import FORMULAS
from ..._evaluation.engines.engine import Policy
from ..._evaluation.model.variables import Variables
from ..output.messages import unknown_option
from . import checks
from .hessians import HESS_METHODS
from .linear_algebra import read_sparse
from .warm_start import read_hessian, read_multipliers

# None, given or here, stands for the default.
DEFAULTS: Mapping[str, Any] = {
    "maxiter": 500,
    "maxfev": None,
    "maxtime": None,
    "timeout": None,
    "tol": 1e-8,
    "ftol": None,
    "acc": None,
    "constr_tol": None,
    "ftarget": None,
    "disp": False,
    "iprint": 1,
    "progress": False,
    "diff_method": "auto",
    "eps": None,
    "finite_diff_rel_step": None,
    "vectorized": False,
    "workers": None,
    "batch_size": None,
    "line_search": "auto",
    "stpmin": None,
    "maxls": 20,
    "merit": "augmented",
    "nonmonotone": 40,
    "restart_scale": None,
    "hess_scaling": "auto",
    "hess_method": "auto",
    "sparse": "auto",
    "noise": None,
    "scale": True,
    "qp_tol": 1e-13,
    "warm_start": None,
    "multipliers0": None,
    "hess0": None,
    "checkpoint": None,
}
DEFAULT_SCHEME = Scheme(DEFAULTS["diff_method"])
# Most calls give none but these, which are settings. Their `Options` then need no checks.
COMMONEST_OPTIONS = frozenset(("maxiter", "tol", "ftol"))
# The restart matrix of the papers is this multiple of the identity.
UNSCALED_RESTART = 1e4
# The papers' STPMIN is ACC; a loose or zero tolerance would make a useless ladder of steps.
STPMIN_RANGE = EPSILON, 1e-2


@dataclass(slots=True)
class Options:
    """The options that the algorithms never see; ``given`` holds all of them, unchecked."""

    given: Mapping[str, Any]
    maxfev: float = math.inf
    maxtime: float = math.inf
    timeout: float = math.inf
    verbosity: int = 0
    progress: bool = False
    vectorized: bool = False
    batch_size: int | None = None
    scheme: Scheme = DEFAULT_SCHEME
    misses_sparse: bool = False  # whether only the lack of its extra rules out the sparse path

    def policy(self) -> Policy:
        return Policy(self.timeout, self.batch_size, self.given["checkpoint"] is not None)

    def affordable(self, batch_size: int) -> int:
        """The batch size to plan for, so that the first round fits into ``maxfev``.

        One point is held back: should a vectorized call fail, the start is tried alone.
        """
        return int(max(min(batch_size, self.maxfev - 1), 1))


def gather_options(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """A direct call may give options as keywords, and in a dict named ``options``."""
    loose = dict(keywords)
    if not (gathered := loose.pop("options", None)):
        return loose
    if not isinstance(gathered, Mapping):
        raise TypeError(f"options must be a dict, not {gathered!r}")
    return {**gathered, **loose}


def read_options(
    options: Mapping[str, Any], variables: Variables, own: Mapping[str, Any]
) -> Options:
    """``own`` holds the method's further options and other defaults."""
    warn_of_unknown(options, variables, own)
    return read_known(options, variables, own)


def warn_of_unknown(
    options: Mapping[str, Any], variables: Variables, own: Mapping[str, Any]
) -> None:
    for name in options:
        if name == "integrality":
            _warn_of_integers(options[name], variables)
        elif name not in DEFAULTS and name not in own:
            checks.warn(unknown_option(name, {**DEFAULTS, **own}), OptimizeWarning)


def read_known(options: Mapping[str, Any], variables: Variables, own: Mapping[str, Any]) -> Options:
    chosen = {name: value for name, value in options.items() if value is not None}
    given = {**DEFAULTS, **own, **chosen}
    if not own and chosen.keys() <= COMMONEST_OPTIONS:
        return Options(given)
    relative = checks.steps("finite_diff_rel_step", given["finite_diff_rel_step"], variables)
    absolute = checks.steps("eps", given["eps"], variables)
    method = checks.choice("diff_method", given["diff_method"], ("auto", *FORMULAS))
    iprint = int(checks.number("iprint", given["iprint"], -sys.maxsize, sys.maxsize))
    width = given["batch_size"]
    checks.choice("hess_method", given["hess_method"], HESS_METHODS)
    read_sparse(given)
    return Options(
        given,
        maxfev=_limit("maxfev", given, least=1),
        maxtime=_limit("maxtime", given, least=0),
        timeout=_read_timeout(given),
        verbosity=iprint if given["disp"] else 0,
        progress=checks.flag("progress", given["progress"]),
        vectorized=checks.flag("vectorized", given["vectorized"]),
        batch_size=None if width is None else checks.count("batch_size", width, least=1),
        scheme=Scheme(method, absolute if relative is None else None, relative),
    )


def read_settings(
    given: Mapping[str, Any], variables: Variables, batch_size: int, is_sparse: bool = False
) -> Settings:
    name = "acc" if given["acc"] is not None else "ftol" if given["ftol"] is not None else "tol"
    tol = checks.number(name, given[name], most=sys.float_info.max)
    scale, x_scale = given["scale"], None
    if not isinstance(scale, (bool, np.bool_)):
        scale, x_scale = True, checks.per_variable("scale", scale, variables)
    restart = given["restart_scale"]
    if restart is None:
        restart = 1.0 if scale else UNSCALED_RESTART
    stpmin = checks.number("stpmin", 0.0 if given["stpmin"] is None else given["stpmin"], most=1.0)
    return Settings(
        maxiter=int(min(checks.number("maxiter", given["maxiter"]), sys.maxsize)),
        tol=tol,
        batch_size=batch_size,
        line_search=checks.choice("line_search", given["line_search"], ("auto", "classic")),
        stpmin=stpmin or min(max(tol, STPMIN_RANGE[0]), STPMIN_RANGE[1]),
        maxls=checks.count("maxls", given["maxls"], least=1),
        merit=checks.choice("merit", given["merit"], ("augmented", "l1")),
        nonmonotone=checks.count("nonmonotone", given["nonmonotone"]),
        restart_scale=checks.number("restart_scale", restart, most=sys.float_info.max),
        scale=bool(scale),
        x_scale=x_scale,
        qp_tol=checks.number("qp_tol", given["qp_tol"], most=1.0),
        hess0=read_hessian(given, variables, is_sparse),
        multipliers0=read_multipliers(given),
        noise=None if given["noise"] is None else read_noise(given),
        hess_scaling=_read_hess_scaling(given["hess_scaling"]),
        hess_method=given["hess_method"],
        constr_tol=None if given["constr_tol"] is None else read_constr_tol(given["constr_tol"]),
        ftarget=-math.inf if given["ftarget"] is None else _read_ftarget(given["ftarget"]),
    )


def read_constr_tol(value: Any) -> Vector:
    entries = checks.reals("constr_tol", value)
    if np.asarray(value).dtype.kind in "bSU":  # NumPy would make numbers of flags and of text.
        raise TypeError(f"constr_tol must be a number or a sequence of numbers, not {value!r}")
    if entries.ndim > 1:
        raise ValueError(
            f"constr_tol must be a number or a 1-D sequence, not shape {entries.shape}"
        )
    if not (entries >= 0).all():
        raise ValueError(f"constr_tol must be at least 0, not {value!r}")
    return entries


def check_constraint_count(constr_tol: Vector | None, count: int) -> None:
    """Raises ValueError unless the option suits a call that passes so many constraints."""
    if constr_tol is not None and constr_tol.shape not in ((), (count,)):
        raise ValueError(
            f"constr_tol must be a number, or have one entry for each of the {count} "
            f"constraints, not {constr_tol.size}"
        )


def _read_ftarget(value: Any) -> float:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bool | np.bool_):
        raise TypeError(f"ftarget must be a number, not {value!r}")
    if isinstance(value, float | np.floating) and math.isnan(value):
        raise ValueError("ftarget must be a number, not NaN")
    return checks.number("ftarget", value, least=-math.inf)


def read_noise(given: Mapping[str, Any]) -> float:
    """The relative error that the user declares for the model's values; 0 if none."""
    return 0.0 if given["noise"] is None else checks.number("noise", given["noise"], most=1.0)


def _read_hess_scaling(value: Any) -> str | int:
    if isinstance(value, str):
        return checks.choice("hess_scaling", value, ("auto", "none", "initial", "adaptive"))
    return checks.count("hess_scaling", value, least=1)


def _limit(name: str, given: Mapping[str, Any], least: int) -> float:
    return math.inf if given[name] is None else checks.number(name, given[name], least)


def _read_timeout(given: Mapping[str, Any]) -> float:
    value = given["timeout"]
    if isinstance(value, bool | np.bool_):
        raise TypeError(f"timeout must be a number of seconds, not {value!r}")
    seconds = math.inf if value is None else checks.number("timeout", value, least=-math.inf)
    if seconds <= 0:
        raise ValueError(f"timeout must be positive, or None for no limit, not {value!r}")
    return seconds


def _warn_of_integers(integrality: Any, variables: Variables) -> None:
    """`scipy.stats.fit` marks the integer parameters of a distribution, even if they are fixed."""
    marked = checks.reals("integrality", 0 if integrality is None else integrality).ravel() != 0
    if (free := np.flatnonzero(np.resize(marked, variables.n) & variables.free)).size:
        message = f"integrality is ignored: x[{free[0]}] is continuous. Fix it by equal bounds."
        checks.warn(message, OptimizeWarning)
