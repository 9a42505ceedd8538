"""Tells torch's `FlopCounterMode` what the fused ops compute.

Importing the counter imports Triton, so the formulas wait until the program imports it.
"""

import importlib.util
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_COUNTER = "torch.utils.flop_counter"
_waiting: list[tuple[Any, Callable[..., int]]] = []


def register(operator: Any, formula: Callable[..., int]) -> None:
    """`formula` takes the operator's arguments, with each tensor replaced by its shape."""
    _waiting.append((operator, lambda *args, out_shape: formula(*args)))
    if _COUNTER in sys.modules:
        _hand_over(sys.modules[_COUNTER])
    elif _watcher not in sys.meta_path:
        sys.meta_path.insert(0, _watcher)


def _hand_over(counter: ModuleType) -> None:
    while _waiting:
        operator, formula = _waiting.pop()
        counter.register_flop_formula(operator)(formula)


class _Watcher:
    """An import hook that hands the formulas over once the counter's module has run."""

    searching = False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != _COUNTER or self.searching:
            return None
        self.searching = True
        try:
            spec: Any = importlib.util.find_spec(name)
        finally:
            self.searching = False
        execute = spec.loader.exec_module

        def execute_and_hand_over(module: ModuleType) -> None:
            execute(module)
            if module.__name__ == _COUNTER:  # A loader may serve many modules.
                _hand_over(module)

        spec.loader.exec_module = execute_and_hand_over
        return spec


_watcher = _Watcher()
