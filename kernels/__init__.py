"""Triton kernels, installed as `tsfast.kernels`.

Each op's package lists its entry points in `__all__`, and they are gathered here. An entry point
fills the outputs of the primitive of that name in `tsfast.ops`, which checks the arguments. Names
in capitals are compile-time constants. A local has its type in a comment, since Triton would
evaluate an annotation.

Indices: `b` or `n` is a sample, `t` a time step, `c` a variable or a channel, `o` an output
channel, `w` a position in a row, `a` a patch, `p` a step of a patch, and `d` a token's feature.
`common/partials.py` explains a persistent grid's groups and splits.
"""

import importlib
import pkgutil

from .common.launch import INTERPRETED, CompileFailure

__all__ = ["INTERPRETED", "CompileFailure"]

for _found in pkgutil.iter_modules(__path__):
    _op = importlib.import_module(f"{__name__}.{_found.name}")
    for _name in getattr(_op, "__all__", ()):
        globals()[_name] = getattr(_op, _name)
        __all__ += [_name]
