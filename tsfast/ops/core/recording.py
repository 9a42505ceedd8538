"""Records the steps that a user's call comes down to, so that a repeat goes straight to them."""

import operator
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

from torch import Tensor
from torch.compiler import is_dynamo_compiling

Result = TypeVar("Result")
_Getter = Callable[[list[Any]], Any]


class _Step(NamedTuple):
    function: Callable[..., Any]
    args: Sequence[Any]
    result: Any


class _Current(threading.local):
    steps: list[_Step] | None = None


_current = _Current()


def step(function: Callable[..., Result], *args: Any) -> Result:
    """`function(*args)`, which a replay repeats. It gives a tensor, a tuple of them, or None.

    Whatever a cached call does that has an effect, or depends on a tensor's values, must be a step.
    """
    if is_dynamo_compiling() or _current.steps is None:
        return function(*args)
    steps, _current.steps = _current.steps, None
    try:
        result = function(*args)
    finally:
        _current.steps = steps
    steps.append(_Step(function, args, result))
    return result


def is_constant(value: Any) -> bool:
    if isinstance(value, (tuple, list)):
        return all(map(is_constant, value))
    return not isinstance(value, Tensor)


class _Unrepeatable(Exception):
    """A tensor is neither an operand nor a step's result."""


class Recording:
    """Repeats a call's steps on other operands.

    A replay keeps its values in one list: the constants, the operands, then each step's results. A
    step's arguments are stored as their places in that list.
    """

    def __init__(self, operands: Sequence[Any], steps: list[_Step], result: Any) -> None:
        used = [*(arg for one in steps for arg in one.args), *_as_tuple(result)]
        self._constants = list(filter(is_constant, used))
        values = [*self._constants, *operands]
        self._steps = []
        for one in steps:
            self._steps.append((one.function, _getter(values, one.args)))
            values += _as_tuple(one.result)
        if type(result) is tuple:
            self._get_result = _getter(values, result)
        else:
            self._get_result = operator.itemgetter(_place(values, result))

    def replay(self, operands: Sequence[Any]) -> Any:
        values = [*self._constants, *operands]
        for function, get_args in self._steps:
            result = function(*get_args(values))
            if type(result) is tuple:
                values += result
            else:
                values.append(result)
        return self._get_result(values)


def _as_tuple(result: Any) -> tuple[Any, ...]:
    return result if type(result) is tuple else (result,)


def _place(values: list[Any], wanted: Any) -> int:
    for place, value in enumerate(values):
        if value is wanted:
            return place
    raise _Unrepeatable


def _getter(values: list[Any], wanted: Sequence[Any]) -> _Getter:
    """Takes a tuple out of a replay's list, from the places that `wanted` has in `values`."""
    places = [_place(values, one) for one in wanted]
    if len(places) > 1:  # With one place, `itemgetter` gives no tuple.
        return operator.itemgetter(*places)
    return lambda replayed: tuple([replayed[place] for place in places])


def record(
    function: Callable[..., Result], operands: Sequence[Any], settings: Sequence[Any]
) -> tuple[Result, Recording | None]:
    """The result of `function(*operands, *settings)`, and a recording if its steps give that."""
    outer, steps = _current.steps, list[_Step]()
    _current.steps = steps
    try:
        result = function(*operands, *settings)
    finally:
        _current.steps = outer
    try:
        return result, Recording(operands, steps, result) if steps else None
    except _Unrepeatable:
        return result, None
