"""Puts a checkpoint between a run and its engine."""

from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from typing import Any

from .._evaluation.engines import Engine
from .._evaluation.journal import Journal
from .._evaluation.model import Function
from .._evaluation.records import identify
from .._evaluation.replay import ReplayEngine
from .._evaluation.variables import Variables
from .options import read_noise


@contextmanager
def resume(
    caller: str,
    given: Mapping[str, Any],
    engine: Engine,
    variables: Variables,
    functions: list[Function],
) -> Iterator[Engine]:
    """The engine behind the checkpoint, once that has proved to be of this problem and model."""
    noise, identity = read_noise(given), identify(variables, functions, caller)
    with closing(Journal(given["checkpoint"], identity, hold=True)) as journal:
        replay = ReplayEngine(engine, journal, functions)
        replay.verify(variables.start, noise)
        yield replay
