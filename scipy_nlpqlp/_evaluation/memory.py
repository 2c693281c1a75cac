"""Refuses a problem whose dense matrices cannot fit, before they are allocated."""

import contextlib
import math
import os
from pathlib import Path

# Arrays alive at the peak: B's factor, Q and R of the subproblem, difference points and copies;
# the Jacobians at the last, the new and the best point, and temporaries.
SQUARE_ARRAYS = 7
JACOBIAN_ARRAYS = 5
BYTES = 8
GIBIBYTE = 2**30
# Any machine has this many bytes to spare, so small problems need not ask the system.
ALWAYS_FITS = GIBIBYTE / 16
CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class TooLargeError(MemoryError, ValueError):
    """Memory is what is short, and the input is what must change."""


def require_memory(n: int, m: int) -> None:
    needed = BYTES * (SQUARE_ARRAYS * n * n + JACOBIAN_ARRAYS * (m + 1) * n)
    if needed > ALWAYS_FITS and needed > (available := _installed_memory()):
        constraints = f" and {m:,} constraints" if m else ""
        raise TooLargeError(
            f"x0 has {n:,} free variables{constraints}, for which the dense matrices need about "
            f"{needed / GIBIBYTE:,.1f} GiB of memory; this machine has {available / GIBIBYTE:,.1f} "
            "GiB. Use a sparse solver, such as method='trust-constr' or Ipopt."
        )


def square_fits(n: int) -> bool:
    """Whether there is ample room for an n by n matrix."""
    needed = BYTES * SQUARE_ARRAYS * n * n
    return needed <= ALWAYS_FITS or needed <= _installed_memory()


def _installed_memory() -> float:
    """Physical memory or the container's share of it; infinite where the system does not tell."""
    try:
        limits = [float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))]
    except (AttributeError, ValueError, OSError):
        return math.inf
    for path in map(Path, CONTAINER_LIMITS):
        with contextlib.suppress(OSError, ValueError):
            limits.append(float(path.read_text()))
    # sysconf gives -1 for what it cannot tell.
    return min((limit for limit in limits if limit > 0), default=math.inf)
