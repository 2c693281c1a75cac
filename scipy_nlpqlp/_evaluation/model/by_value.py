"""Pickles as cloudpickle does, and also functions whose annotations cannot be evaluated.

From Python 3.14 on, an annotation may name something that is imported only for type checking.
cloudpickle evaluates the annotations of each function that it sends by value.
"""

import io
from types import FunctionType
from typing import Any

import cloudpickle


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, item: Any) -> Any:
        try:
            return super().reducer_override(item)
        except NameError:
            if not isinstance(item, FunctionType):
                raise
            return super().reducer_override(_without_annotations(item))


def dumps(item: Any) -> bytes:
    with io.BytesIO() as file:
        _Pickler(file).dump(item)
        return file.getvalue()


def _without_annotations(function: FunctionType) -> FunctionType:
    bare = FunctionType(
        function.__code__, function.__globals__, None, function.__defaults__, function.__closure__
    )
    for name in "__name__", "__qualname__", "__module__", "__doc__", "__kwdefaults__", "__dict__":
        setattr(bare, name, getattr(function, name))
    return bare
