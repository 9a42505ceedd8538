"""An operator's schema, from the annotations of its contract.

`torch.library.infer_schema` does the same, but refuses an output that may be None.
"""

import inspect
import typing
from collections.abc import Callable, Sequence
from string import ascii_lowercase
from typing import Any

import torch
from torch import Tensor

_TYPES: dict[Any, str] = {
    Tensor: "Tensor",
    Tensor | None: "Tensor?",
    int: "SymInt",
    int | None: "SymInt?",
    Sequence[int]: "SymInt[]",
    float: "float",
    bool: "bool",
    str: "str",
    torch.dtype: "ScalarType",
}


def _spell(annotation: Any) -> str:
    if annotation not in _TYPES:
        known = ", ".join(map(inspect.formatannotation, _TYPES))
        raise TypeError(f"A contract's arguments and outputs are {known}; not {annotation}.")
    return _TYPES[annotation]


def schema_of(contract: Callable[..., Any], mutates: Sequence[str]) -> str:
    """Such as `scale(Tensor(a!) x, float factor, str backend) -> ()`."""
    signature = inspect.signature(contract)
    arguments = []
    for name, parameter in signature.parameters.items():
        kind = _spell(parameter.annotation)
        if name in mutates:
            kind = kind.replace("Tensor", f"Tensor({ascii_lowercase[mutates.index(name)]}!)")
        arguments.append(f"{kind} {name}")
    result = signature.return_annotation
    if typing.get_origin(result) is tuple:
        outputs = typing.get_args(result)
    else:
        outputs = () if result is None else (result,)
    return f"{contract.__name__}({', '.join(arguments)}) -> ({', '.join(map(_spell, outputs))})"
