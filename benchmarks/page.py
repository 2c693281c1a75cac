"""Markdown tables, and their places between the markers of docs/benchmarks.md."""

import platform
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import scipy

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"


def table(head: Sequence[object], rows: Iterable[Sequence[object]], words: int = 1) -> str:
    """The first ``words`` columns are aligned left, and the figures after them right."""
    rule = "|---" * words + "|--:" * (len(head) - words) + "|"
    first, *rest = (f"| {' | '.join(map(str, cells))} |" for cells in (head, *rows))
    return "\n".join([first, rule, *rest])


def figure(value: float) -> str:
    """Three significant digits, without an exponent."""
    return np.format_float_positional(value, 3, fractional=False, trim="-")


def processor() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return named[1] if named else platform.processor() or platform.machine()


def caption(part: str, cores: int) -> str:
    return (
        f"<sub>`python -m benchmarks {part}` on {cores} cores of {processor()}, with Python "
        f"{platform.python_version()}, NumPy {np.__version__} and SciPy {scipy.__version__}</sub>"
    )


def with_part(page: str, part: str, text: str) -> str:
    """The page with new text between the markers of one part."""
    begin, end = f"<!-- begin {part} -->\n", f"<!-- end {part} -->"
    before, _, rest = page.partition(begin)
    _, found, after = rest.partition(end)
    if not found:
        raise ValueError(f"The page lacks the markers {begin.strip()} and {end}.")
    return f"{before}{begin}\n{text}\n\n{end}{after}"


def write(part: str, text: str) -> None:
    PAGE.write_text(with_part(PAGE.read_text(encoding="utf-8"), part, text), encoding="utf-8")
