"""Measure the tables of the README and the manual, and print them or write them there."""

import argparse
import importlib.util
import os
import sys
import time

from . import (
    claims,
    comparison,
    fits,
    headlines,
    infeasible,
    large,
    noise,
    overhead,
    page,
    papers,
    restated,
    rounds,
    scalable,
    slow_model,
)
from .runs import Bench, one_blas_thread

COUNTS = {
    "solvers": comparison.solvers,
    "hessians": comparison.hessians,
    "restated": restated.restated,
    "claims": claims.by_family,
    "noise": noise.levels,
    "rounds": rounds.widths,
}
TIMINGS = {
    "overhead": overhead.small_problems,
    "threads": slow_model.threads,
    "large": large.ratios,
    "growth": large.growth,
    "scalable": scalable.control,
    "infeasible": infeasible.verdicts,
    "fits": fits.by_size,
}
PAPERS = {
    "batches": papers.batches,
    "formulas": papers.formulas,
    "safeguards": papers.safeguards,
    "restarts": papers.restarts,
}
PARTS = COUNTS | TIMINGS | PAPERS
GROUPS = {"counts": COUNTS, "timings": TIMINGS, "papers": PAPERS}
EXTRA = "optiprofiler", "matplotlib", "threadpoolctl", "casadi", "piqp", "qdldl"
CORES = os.cpu_count() or 1


def parse(words: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    listed = "; ".join(f"{group}, or any of {', '.join(parts)}" for group, parts in GROUPS.items())
    parser.add_argument("parts", nargs="*", metavar="part", help=f"{listed}. Default: all")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--quick", action="store_true", help="few and small problems, as a trial")
    mode.add_argument("--write", action="store_true", help="put the results into the pages")
    parser.add_argument("--jobs", type=int, default=CORES, help="processes, except for timings")
    arguments = parser.parse_args(words)
    if unknown := [name for name in arguments.parts if name not in PARTS | GROUPS]:
        parser.error(f"there is no part {unknown[0]!r}; choose {listed}")
    if arguments.jobs < 1:
        parser.error("--jobs must be at least 1")
    if missing := [name for name in EXTRA if importlib.util.find_spec(name) is None]:
        parser.error(f'{missing[0]} is missing; run pip install ".[bench]"')
    return arguments


def main(words: list[str] | None = None) -> None:
    arguments = parse(words)
    bench = Bench(arguments.quick, arguments.write, arguments.jobs)
    one_blas_thread()
    chosen = [part for name in arguments.parts or GROUPS for part in GROUPS.get(name, [name])]
    for part in dict.fromkeys(chosen):
        started = time.perf_counter()
        text = f"{PARTS[part](bench)}\n\n{page.caption(part, CORES)}"
        print(f"## {part}\n\n{text}\n", flush=True)
        print(f"{part} took {time.perf_counter() - started:.0f} s", file=sys.stderr)
        if bench.write:
            page.write(part, text)
            page.write("headlines", headlines.updated(page.read("headlines"), bench.headlines))
    if bench.headlines:
        print(f"## README\n\n{headlines.updated('', bench.headlines)}")


if __name__ == "__main__":
    main()
