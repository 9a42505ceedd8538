"""Turns a kernel's contract into a registered operator that is also cheap to call directly."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import torch

from ... import backends
from . import call_cache, recording
from . import flops as flop_counter
from .first_use import FirstUse
from .plan import Delegate, Plan
from .schema import schema_of

library = torch.library.Library("tsfast", "DEF")

PRIMITIVES: dict[str, "Primitive"] = {}


class Primitive:
    """`torch.ops.tsfast.<name>`. It is called as its contract is, and gives the filled outputs."""

    def __init__(
        self,
        contract: Callable[..., Any],
        contract_only: Sequence[str],
        mutates: Sequence[str],
        run: Callable[..., None] | None,
        delegate: Delegate | None,
        flops: Callable[..., int] | None,
        reference: Callable[..., Any] | None,
    ) -> None:
        self.name, self.contract, self._run = contract.__name__, contract, run
        self._delegate, self.reference, self.mutates = delegate, reference, mutates
        self.has_products = flops is not None
        self.differentiable: Any = None  # The `Differentiable` whose forward pass this is.
        parameters = list(inspect.signature(contract).parameters.values())
        names, last = [one.name for one in parameters], [*contract_only, "backend"]
        self.arguments = names
        self._required_tensors = [
            (index, one.name)
            for index, one in enumerate(parameters)
            if one.annotation is torch.Tensor
        ]
        self._kernel_arguments = len(names) - len(last)
        if names[self._kernel_arguments :] != last:
            raise TypeError(f"The last arguments of {self.name} must be {', '.join(last)}.")
        library.define(schema_of(contract, mutates), tags=(torch.Tag.pt2_compliant_tag,))
        library.impl(self.name, self._launch_from_dispatcher, "CompositeExplicitAutograd")
        torch.library.register_fake(f"tsfast::{self.name}", contract, lib=library)
        self.registered = getattr(torch.ops.tsfast, self.name).default
        if flops is not None:
            flop_counter.register(self.registered.overloadpacket, flops)
        PRIMITIVES[self.name] = self

    def __call__(self, *args: Any) -> Any:
        plan = self.plan(args)
        return self.registered(*args) if plan is None else recording.step(plan.launch, *args)

    def plan(self, args: tuple[Any, ...]) -> Plan | None:
        """None if the call needs torch's dispatcher, which costs as much as a small kernel."""
        return None if call_cache.is_observed() else self._cached_plan(args)

    def _cached_plan(self, args: tuple[Any, ...]) -> Plan | None:
        """None if an argument is more than plain memory or a value."""
        key = backends.signature((self.name, args))
        if key is None:
            return None
        return call_cache.entries.get(key) or call_cache.keep(key, self._new_plan(args))

    def _new_plan(self, args: tuple[Any, ...]) -> Plan:
        first_use = self._new_first_use(args)
        return Plan(
            self.contract, args, self._kernel_arguments, self._run, self._delegate, first_use
        )

    def _new_first_use(self, args: tuple[Any, ...]) -> FirstUse | None:
        """A backward primitive has none: it is checked with its forward pass."""
        is_checked = args[-1] != "cpu" and (self.reference or self.differentiable)
        return FirstUse(self, args) if is_checked else None

    def first_use(self, args: tuple[Any, ...]) -> FirstUse | None:
        """For a call through the dispatcher, whose tensors may be a compiler's fake ones."""
        plan = None if args[-1] == "cpu" else self._cached_plan(args)
        return plan.first_use if plan else self._new_first_use(args)

    def _launch_from_dispatcher(self, *args: Any) -> Any:
        for index, name in self._required_tensors:
            if args[index] is None:  # torch lets that through.
                raise TypeError(f"{name} must be a tensor, not None")
        backend = backends.FUSED.get(args[-1])
        if backend is None:
            raise ValueError(f"backend must be one of {list(backends.FUSED)}, not {args[-1]!r}")
        reason = backend.missing or backend.decline(args[0].device)
        if reason:
            raise backends.BackendError(f"The {args[-1]!r} back end cannot run: {reason}.")
        plan = self._cached_plan(args)
        if plan is None:  # A signature would have vouched for the tensors' memory.
            plan = self._new_plan(args)
            backends.triton.require_memory(args)
        return plan.launch(*args)


def primitive(
    *,
    contract_only: Sequence[str] = (),
    mutates: Sequence[str] = (),
    run: Callable[..., None] | None = None,
    delegate: Delegate | None = None,
    flops: Callable[..., int] | None = None,
    reference: Callable[..., Any] | None = None,
) -> Callable[[Callable[..., Any]], Primitive]:
    """Register a contract: a function that checks a kernel's inputs and returns its empty outputs.

    It may look at its tensors' shapes, strides, dtypes and devices, but not at their values. Its
    annotations give the operator's schema. Its first argument is a tensor, and its last is
    `backend: str`, which the kernel does not get.

    Args:
        contract_only: The arguments just before `backend` that the kernel does not get either,
            such as the output's dtype.
        mutates: The arguments that the kernel changes in place.
        run: `run(kernels, *inputs, *outputs)` stands for the kernel, and calls others. It must call
            the same ones for every call of a signature, each at most once.
        delegate: Takes the contract's arguments, and gives None or a library's function. That is
            then called with them in the kernel's place, and returns the outputs.
        flops: Counts the matrix products and convolutions for `FlopCounterMode`. It takes the
            contract's arguments, with each tensor replaced by its shape.
        reference: The primitive in plain PyTorch, which a GPU's kernel is compared with at its
            first use. It takes the contract's arguments. A `Differentiable` needs one only for
            outputs that its `unfused` does not compute, and may give None for the others.
    """
    return lambda contract: Primitive(
        contract, contract_only, mutates, run, delegate, flops, reference
    )
