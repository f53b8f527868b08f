"""Lets a commit cost only the tables that it touches."""

import functools
import operator
from collections.abc import Callable, Mapping
from typing import ParamSpec, TypeVar

Entries = Mapping[bytes, bytes]

_Inputs = ParamSpec("_Inputs")
_Result = TypeVar("_Result")


def cached(function: Callable[_Inputs, _Result]) -> Callable[_Inputs, _Result]:
    """Give the last result again while every argument is the very same object.

    A Config and a Snapshot share what has not changed with the last ones, and the reconciler does
    nothing for a kind whose wanted objects are the same object as before.
    """
    last: list[tuple[tuple[object, ...], _Result]] = []

    @functools.wraps(function)
    def wrapper(*arguments: _Inputs.args, **keywords: _Inputs.kwargs) -> _Result:
        if not last or not all(map(operator.is_, arguments, last[0][0])):
            last[:] = [(arguments, function(*arguments, **keywords))]
        return last[0][1]

    return wrapper
