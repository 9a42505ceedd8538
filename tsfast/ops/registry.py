"""Turns a kernel's contract into a registered operator, and gives it a derivative."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .. import backends

Tensors = tuple[Tensor | None, ...]

_library = torch.library.Library("tsfast", "DEF")


def _skips_dispatcher(args: tuple[Any, ...]) -> bool:
    """Whether nothing is watching. The dispatcher costs as much as a small kernel."""
    if torch.compiler.is_compiling() or torch._C._len_torch_dispatch_stack():
        return False
    for arg in args:
        if isinstance(arg, Tensor) and (
            not backends.is_plain(arg) or arg.is_neg() or arg._is_zerotensor()
        ):
            return False
    return True


class Primitive:
    """`torch.ops.tsfast.<name>`, whose last argument names the back end."""

    def __init__(
        self,
        allocate: Callable[..., Any],
        schema: str,
        options: int,
        run: Callable[..., None] | None,
    ) -> None:
        self.name = allocate.__name__
        self.allocate, self.options, self.run = allocate, options, run
        _library.define(self.name + schema, tags=(torch.Tag.pt2_compliant_tag,))
        _library.impl(self.name, self._checked_launch, "CompositeExplicitAutograd")
        torch.library.register_fake(
            f"tsfast::{self.name}", lambda *args: allocate(*args[:-1]), lib=_library
        )
        self.registered = getattr(torch.ops.tsfast, self.name).default

    def launch(self, *args: Any) -> Any:
        outputs = self.allocate(*args[:-1])
        kernels = backends.FUSED[args[-1]].kernels()
        inputs = args[: -1 - self.options]
        buffers = (outputs,) if isinstance(outputs, Tensor) else outputs or ()
        if self.run is None:
            getattr(kernels, self.name)(*inputs, *buffers)
        else:
            self.run(kernels, *inputs, *buffers)
        return outputs

    def _checked_launch(self, *args: Any) -> Any:
        backend = backends.FUSED.get(args[-1])
        if backend is None:
            raise ValueError(f"backend must be one of {list(backends.FUSED)}, not {args[-1]!r}")
        reason = backend.missing or backend.decline(args[0].device)
        if reason:
            raise backends.BackendError(f"The {args[-1]!r} back end cannot run: {reason}.")
        return self.launch(*args)

    def __call__(self, *args: Any) -> Any:
        return self.launch(*args) if _skips_dispatcher(args) else self.registered(*args)


def primitive(
    schema: str, options: int = 0, run: Callable[..., None] | None = None
) -> Callable[[Callable[..., Any]], Primitive]:
    """Register a function that checks a kernel's inputs and returns its empty outputs.

    The function's last `options` arguments only shape the outputs; the kernel does not get them.
    `run(kernels, *inputs, *outputs)` composes the primitive from other kernels.
    """
    return lambda allocate: Primitive(allocate, schema, options, run)


class Differentiable:
    """A forward primitive with its derivative, for eager autograd and for torch.compile.

    The differentiable inputs come first among the arguments, and in the same order among the
    tensors that `save(ctx, inputs, outputs)` saves. `backward(ctx, saved, *grads)` gives their
    gradients. `twin(ctx, saved)` recomputes the outputs with the reference, for what the kernels
    cannot do: a second derivative, or a batch of gradients.
    """

    def __init__(
        self,
        forward: Primitive,
        save: Callable[..., None],
        backward: Callable[..., Tensors],
        twin: Callable[..., Tensors],
    ) -> None:
        def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
            ctx.backend = inputs[-1]
            ctx.forced = backends.requested() != "auto"
            ctx.set_materialize_grads(False)
            save(ctx, inputs[:-1], output)

        def differentiate(ctx: Any, *grads: Tensor | None) -> Tensors:
            found = _gradients(ctx, grads, backward, twin)
            wanted = ctx.needs_input_grad
            padded = (*found, *[None] * (len(wanted) - len(found)))
            return tuple([g if want else None for g, want in zip(padded, wanted, strict=True)])

        def run(ctx: Any, *inputs: Any) -> Any:
            outputs = forward.launch(*inputs)
            setup_context(ctx, inputs, outputs)
            return outputs

        torch.library.register_autograd(
            forward.registered, differentiate, setup_context=setup_context, lib=_library
        )
        methods = {"forward": staticmethod(run), "backward": staticmethod(differentiate)}
        self.eager: Any = type(forward.name, (torch.autograd.Function,), methods)
        self.forward = forward

    def __call__(self, *args: Any) -> Any:
        if not _skips_dispatcher(args):
            return self.forward.registered(*args)
        return self.eager.apply(*args) if torch.is_grad_enabled() else self.forward.launch(*args)


def _gradients(
    ctx: Any, grads: Tensors, backward: Callable[..., Tensors], twin: Callable[..., Tensors]
) -> Tensors:
    given = [grad for grad in grads if grad is not None]
    if not given:
        return ()
    saved = ctx.saved_tensors
    readable = torch.compiler.is_compiling() or all(map(torch._C._has_storage, given))
    if readable and not torch.is_grad_enabled():
        try:
            return backward(ctx, saved, *grads)
        except backends.KernelCompileError as error:
            backends.give_up(ctx.backend, error, ctx.forced)
    return _twin_gradients(ctx, saved, grads, twin)


def _twin_gradients(
    ctx: Any, saved: tuple[Any, ...], grads: Tensors, twin: Callable[..., Tensors]
) -> Tensors:
    create_graph = torch.is_grad_enabled()
    wanted = [i for i, want in enumerate(ctx.needs_input_grad[: len(saved)]) if want]
    with torch.enable_grad(), torch.autocast(saved[0].device.type, enabled=False):
        # Fresh aliases, or an input that was computed from another would be counted twice.
        inputs = [t.view_as(t) if i in wanted else t for i, t in enumerate(saved)]
        pairs = [
            (output, grad)
            for output, grad in zip(twin(ctx, inputs), grads, strict=False)
            if grad is not None and output is not None and output.requires_grad
        ]
    if not pairs:
        return ()
    found = torch.autograd.grad(
        [output for output, _ in pairs],
        [inputs[i] for i in wanted],
        [grad for _, grad in pairs],
        create_graph=create_graph,
        allow_unused=True,
    )
    by_position = dict(zip(wanted, found, strict=True))
    return tuple(by_position.get(i) for i in range(wanted[-1] + 1))
