"""Imports a package that only an extra installs."""

from importlib import import_module
from typing import Any


def import_extra(module: str, extra: str, feature: str) -> Any:
    package = module.partition(".")[0]
    try:
        import_module(package)
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{feature} needs {package}, from the extra scipy_nlpqlp[{extra}]. Run "
            f'`pip install {package}`, or `pip install ".[{extra}]"` in a clone.',
            name=package,
        ) from error
