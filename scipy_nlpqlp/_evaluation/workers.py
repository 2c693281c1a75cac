"""Reads the option ``workers``."""

from typing import Any

from .engines import Engine
from .model import Model


def choose_engine(workers: Any, model: Model) -> Engine:
    return Engine(model)
