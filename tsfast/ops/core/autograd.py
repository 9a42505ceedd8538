"""Gives a primitive its derivative, in eager mode and under torch.compile."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling

from ... import _compat, backends
from . import call_cache, recording
from .registry import Primitive, library

Tensors = tuple[Tensor | None, ...]


class Differentiable:
    """A forward primitive with its derivative, for eager autograd and for torch.compile.

    It is called as the primitive is. The inputs that have a gradient come first among the
    primitive's arguments, and in the same order among the saved tensors.

    Args:
        forward: The primitive.
        save: `save(ctx, inputs, outputs)` calls `ctx.save_for_backward`, and keeps settings on
            `ctx`. `inputs` are the primitive's arguments but for the back end, `ctx.backend`.
        backward: `backward(ctx, saved, *grads)` gives a tuple of the inputs' gradients. `grads`
            has one for each output, or None where no gradient has reached that output.
        unfused: `unfused(ctx, saved)` gives a tuple of the outputs again, by the reference.
            Autograd goes through that for a second derivative, or for a batch of gradients.
    """

    def __init__(
        self,
        forward: Primitive,
        save: Callable[..., None],
        backward: Callable[..., Tensors],
        unfused: Callable[..., Tensors],
    ) -> None:
        def prepare(ctx: Any, backend: str, inputs: tuple[Any, ...], output: Any) -> None:
            ctx.backend = backend
            ctx.set_materialize_grads(False)
            save(ctx, inputs[:-1], output)

        def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
            ctx.forced = backends.requested() != "auto"
            ctx.first_use = None if ctx.forced else forward.first_use(tuple(inputs))
            prepare(ctx, inputs[-1], inputs, output)

        def differentiate(ctx: Any, *grads: Tensor | None) -> Tensors:
            wanted = ctx.needs_input_grad
            results: list[Tensor | None] = [None] * len(wanted)
            for place, grad in enumerate(_gradients(ctx, grads, backward, unfused)):
                if wanted[place]:
                    results[place] = grad
            return tuple(results)

        def run(ctx: Any, *inputs: Any) -> Any:
            plan = inputs[-1]  # `__call__` puts it in the back end's place.
            outputs = plan.launch(*inputs)
            ctx.forced = forced = backends.requested() != "auto"
            ctx.first_use = first_use = None if forced else plan.first_use
            if first_use and not first_use.checked_grads:
                # Now, while another back end can still take both passes. The usual gradient is
                # laid out as the first output is.
                first, *others = outputs if isinstance(outputs, tuple) else (outputs,)
                first_use.check_backward((first, *[None] * len(others)))
            prepare(ctx, plan.backend, inputs, outputs)
            return outputs

        # One derivative, twice: for the registered operator, and for the quicker direct call.
        torch.library.register_autograd(
            forward.registered, differentiate, setup_context=setup_context, lib=library
        )
        # A Function with the primitive's name, so that a tensor's `grad_fn` shows that.
        methods = {"forward": staticmethod(run), "backward": staticmethod(differentiate)}
        function: Any = type(forward.name, (torch.autograd.Function,), methods)
        self._apply = _compat.bare_apply(function)  # torch.func takes the reference.
        self.forward, self._save, self._unfused = forward, save, unfused
        forward.differentiable = self

    def __call__(self, *args: Any) -> Any:
        plan = self.forward.plan(args)
        if plan is None:
            return self.forward.registered(*args)
        if plan.has_gradient and torch.is_grad_enabled():
            return recording.step(self._apply, *args[:-1], plan)
        return recording.step(plan.launch, *args)

    def unfused_outputs(self, args: tuple[Any, ...], outputs: Tensors) -> Tensors:
        """What `unfused` gives for the call that had these outputs."""
        saved: list[Any] = []
        ctx = SimpleNamespace(
            backend=args[-1],
            save_for_backward=lambda *tensors: saved.extend(tensors),
            mark_non_differentiable=lambda *tensors: None,
        )
        self._save(ctx, args[:-1], outputs if len(outputs) > 1 else outputs[0])
        for place, (arg, tensor) in enumerate(zip(args, saved, strict=False)):
            if isinstance(arg, Tensor) and tensor is not None and not any(tensor.stride()):
                saved[place] = arg  # It was saved by `shape_only`.
        return self._unfused(ctx, saved)


def shape_only(input: Tensor) -> Tensor:
    """What to save for an input that the op is linear in: `unfused` needs only its shape."""
    return input.new_empty_strided(input.shape, (0,) * input.dim()).requires_grad_()


def _gradients(
    ctx: Any, grads: Tensors, backward: Callable[..., Tensors], unfused: Callable[..., Tensors]
) -> Tensors:
    any_given, readable = False, True
    for grad in grads:
        if grad is not None:
            any_given, readable = True, readable and backends.is_readable(grad)
    if not any_given:
        return ()
    saved = ctx.saved_tensors
    if readable and not torch.is_grad_enabled() and not _compat.in_forward_mode():
        try:
            if ctx.first_use and not is_dynamo_compiling():
                ctx.first_use.check_backward(grads)
            return backward(ctx, saved, *grads)
        except backends.KernelError as error:
            if backends.is_plain(saved[0]) or ctx.forced:
                call_cache.give_up(ctx.backend, error, ctx.forced)
            else:  # A compiler is tracing this, and relies on the choices that it has traced.
                message = f"tsfast compiles the reference's backward pass instead: {error}."
                backends.warn_once(f"{ctx.backend} failed in a trace", message)
    return _unfused_gradients(ctx, saved, grads, unfused)


def _unfused_gradients(
    ctx: Any, saved: tuple[Any, ...], grads: Tensors, unfused: Callable[..., Tensors]
) -> Tensors:
    create_graph = torch.is_grad_enabled()
    wanted = [i for i, want in enumerate(ctx.needs_input_grad[: len(saved)]) if want]
    with torch.enable_grad(), torch.autocast(saved[0].device.type, enabled=False):
        # Fresh aliases, or an input that was computed from another would be counted twice.
        inputs = [t.view_as(t) if i in wanted else t for i, t in enumerate(saved)]
        pairs = [
            (output, grad)
            for output, grad in zip(unfused(ctx, inputs), grads, strict=False)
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
