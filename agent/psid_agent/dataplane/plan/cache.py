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
        entry = last[0] if last else None  # taken once, since state is read on other threads
        if entry is None or not all(map(operator.is_, arguments, entry[0])):
            last[:] = [entry := (arguments, function(*arguments, **keywords))]
        return entry[1]

    return wrapper


def steady(function: Callable[_Inputs, _Result]) -> Callable[_Inputs, _Result]:
    """Give the last result again if the new one equals it, so that what follows stays cached."""
    last: list[_Result] = []

    @functools.wraps(function)
    def wrapper(*arguments: _Inputs.args, **keywords: _Inputs.kwargs) -> _Result:
        if [result := function(*arguments, **keywords)] != last:
            last[:] = [result]
        return last[0]

    return wrapper
