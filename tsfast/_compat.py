"""Every private name of torch that tsfast reads, each with its fallback.

Where a release lacks a name, tsfast answers the question more slowly, or assumes the answer that
leads to the general path. Triton's private names are in `tsfast.kernels.common`, which must not
import the rest of tsfast.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from types import CodeType
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.utils.module_tracker import ModuleTracker

FOUND: dict[str, bool] = {}
"""Whether this torch has each private name."""


def _find(owner: Any, path: str, fallback: Any = None) -> Any:
    for name in path.split("."):
        FOUND[name] = hasattr(owner, name)
        if not FOUND[name]:
            return fallback
        owner = getattr(owner, name)
    return owner


def _has(owner: Any, *paths: str) -> bool:
    return all([_find(owner, path) is not None for path in paths])  # noqa: C419


# Tensors


def _can_reach_storage(tensor: Tensor) -> bool:
    try:
        tensor.untyped_storage()
    except (NotImplementedError, RuntimeError):
        return False
    return True


def _points_nowhere(tensor: Tensor) -> bool:
    try:
        return tensor.data_ptr() == 0
    except RuntimeError:
        return True


has_storage: Callable[[Tensor], bool] = _find(torch, "_C._has_storage", _can_reach_storage)
is_zerotensor: Callable[[Tensor], bool] = _find(Tensor, "_is_zerotensor", _points_nowhere)
_HAS_VERSION = _has(Tensor, "_version")


def version(tensor: Tensor) -> int | None:
    """A count of the in-place changes to `tensor`, or None if none is to be had."""
    return tensor._version if _HAS_VERSION and not tensor.is_inference() else None


def _multiply_in_turn(tensors: list[Tensor], factor: Tensor) -> None:
    for tensor in tensors:
        tensor.mul_(factor)


multiply_each: Callable[[list[Tensor], Tensor], Any] = _find(
    torch, "_foreach_mul_", _multiply_in_turn
)
"""In place, and on a GPU with one launch for many tensors."""


_HAS_GENERATOR_ADDRESS = _has(torch.Generator, "_cdata")


def generator_address(generator: Any) -> int | None:
    """Where the C++ object behind a `torch.Generator` lies, or None if that is not to be had."""
    return generator._cdata if _HAS_GENERATOR_ADDRESS else None


# The oneDNN inside torch

onednn_linear: Callable[..., Tensor] | None = _find(torch.ops.mkldnn, "_linear_pointwise.default")
NATIVE_HALF_DTYPES = {
    dtype
    for dtype, short in ((torch.bfloat16, "bf16"), (torch.float16, "fp16"))
    if _find(torch.ops.mkldnn, f"_is_mkldnn_{short}_supported", lambda: False)()
}
"""Those in which it multiplies matrices on this processor."""


# Modes and transforms

_HAS_EXPORT_FLAG = _find(torch.compiler, "_is_exporting_flag") is not None


def is_exporting() -> bool:
    # Releases with the flag make the public function true under torch.compile as well.
    compiler: Any = torch.compiler
    return compiler._is_exporting_flag if _HAS_EXPORT_FLAG else compiler.is_exporting()


# Public, but TorchScript is being removed piece by piece.
is_tracing: Callable[[], bool] = _find(torch, "jit.is_tracing", lambda: False)


class _RefusedByTorchFunc(torch.autograd.Function):
    """torch.func refuses a function that has no `setup_context`."""

    @staticmethod
    def forward(ctx: Any) -> None:
        pass


def _probe_torch_func() -> bool:
    if torch.compiler.is_compiling():
        return True
    try:
        _RefusedByTorchFunc.apply()
    except RuntimeError:
        return True
    return False


in_torch_func: Callable[[], bool] = _find(
    torch, "_C._are_functorch_transforms_active", _probe_torch_func
)
_HAS_DUAL_LEVEL = _has(forward_ad, "_current_level")


def in_forward_mode() -> bool:
    if _HAS_DUAL_LEVEL:
        return forward_ad._current_level >= 0
    probe = torch.empty(0)  # Outside a dual level, unpacking gives the same object back.
    return torch.compiler.is_compiling() or forward_ad.unpack_dual(probe).primal is not probe


_count_modes = _find(torch, "_C._len_torch_dispatch_stack")
_is_included = _find(torch, "_C._dispatch_tls_is_dispatch_key_included")
_PRE_DISPATCH = _find(torch, "DispatchKey.PreDispatch")
_SEES_MODES = None not in (_count_modes, _is_included, _PRE_DISPATCH)


def in_dispatch_mode() -> bool:
    return not _SEES_MODES or _count_modes() > 0 or _is_included(_PRE_DISPATCH)


is_profiling: Callable[[], bool] = _find(torch.autograd, "_profiler_enabled", lambda: True)


# Autograd

_hooks_allowed = _find(torch, "_C._autograd._saved_tensors_hooks_is_enabled")
_innermost_hooks = _find(torch, "_C._autograd._top_saved_tensors_default_hooks")
_function_base = _find(torch, "_C._FunctionBase")


def can_nest_saved_tensors_hooks() -> bool:
    """Whether new hooks may be set, and can pass tensors on to the hooks and checks they hide."""
    return _HAS_VERSION and None not in (_hooks_allowed, _innermost_hooks) and _hooks_allowed()


def saved_tensors_hooks() -> tuple[Callable[..., Any], Callable[..., Any]] | None:
    """The pack and unpack hooks in effect. Only if `can_nest_saved_tensors_hooks()`."""
    return _innermost_hooks(False)


def under_saved_tensors_hooks() -> bool:
    """True in both passes of a checkpoint that is not reentrant."""
    return _innermost_hooks is None or saved_tensors_hooks() is not None


_forward_mode_allowed = _find(torch, "_C._is_fwd_grad_enabled")
_backward_task = _find(torch, "_C._current_graph_task_id")


def in_reentrant_checkpoint() -> bool:
    """Whether this may be either pass of one: an autograd function's forward, or its backward."""
    if None in (_forward_mode_allowed, _backward_task, _innermost_hooks):
        return True
    if not _forward_mode_allowed():
        return not torch.is_inference_mode_enabled()
    # The other kind of checkpoint repeats its forward pass under saved-tensor hooks.
    return _backward_task() != -1 and saved_tensors_hooks() is None


def bare_apply(function: Any) -> Callable[..., Any]:
    """`function.apply` without its support for torch.func, which costs as much as a kernel."""
    if _function_base is None or "apply" not in vars(_function_base):
        return function.apply
    return super(torch.autograd.Function, function).apply


# Modules

_BLANK = nn.Module()
_HOOKS = "_forward_pre_hooks", "_forward_hooks", "_backward_pre_hooks", "_backward_hooks"
_SEES_HOOKS = _has(_BLANK, *_HOOKS)
_SEES_MEMBERS = _has(_BLANK, "_parameters", "_buffers", "_modules")
_GLOBAL_HOOKS = [f"_global{name}" for name in _HOOKS]
_SEES_GLOBAL_HOOKS = _has(nn.modules.module, *_GLOBAL_HOOKS)


def has_hooks(module: nn.Module) -> bool:
    """Whether a call of `module` does more than its class's `forward`. Fusing it would not."""
    return not _SEES_HOOKS or bool(
        module._forward_pre_hooks
        or module._forward_hooks
        or module._backward_pre_hooks
        or module._backward_hooks
        or "forward" in module.__dict__
    )


def has_global_hooks() -> bool:
    """Hooks on every module, other than the FLOP counter's, which only note where a call is."""
    if not _SEES_GLOBAL_HOOKS:
        return True
    registry = nn.modules.module
    if registry._global_backward_hooks or registry._global_backward_pre_hooks:
        return True
    before, after = registry._global_forward_pre_hooks, registry._global_forward_hooks
    return bool(before or after) and not all(
        isinstance(getattr(hook, "__self__", None), ModuleTracker)
        for hook in (*before.values(), *after.values())
    )


# `Module.__getattr__` and the public iterators take as long as a small kernel. The three mappings
# are for reading, and may or may not hold the entries that are None.


def own_parameters(module: nn.Module) -> Mapping[str, Any]:
    if _SEES_MEMBERS:
        return module._parameters
    return dict(module.named_parameters(recurse=False, remove_duplicate=False))


def own_buffers(module: nn.Module) -> Mapping[str, Any]:
    if _SEES_MEMBERS:
        return module._buffers
    return dict(module.named_buffers(recurse=False, remove_duplicate=False))


def children(module: nn.Module) -> Mapping[str, Any]:
    if _SEES_MEMBERS:
        return module._modules
    below = module.named_modules(remove_duplicate=False)
    return {name: child for name, child in below if name and "." not in name}


def is_compiled(module: nn.Module) -> bool:
    """Whether its owner has given it to `torch.compile`."""
    return getattr(module, "_compiled_call_impl", None) is not None or "_orig_mod" in children(
        module
    )


# TorchDynamo. It takes a second to import, so most of its names are looked up when they are used.
# If one is missing then, the capture fails, and the module runs its own code.

_set_frame_handler = _find(torch, "_C._dynamo.eval_frame.set_eval_frame")
frame_handler: Callable[[], Any] = _find(torch, "_C._dynamo.eval_frame.get_eval_frame_callback")
"""None, unless this thread runs under someone's `torch.compile`."""
if None in (frame_handler, _set_frame_handler):
    frame_handler = functools.partial(bool, True)
forget_graphs: Callable[[CodeType], None] = _find(torch, "_C._dynamo.eval_frame.reset_code", id)


def run_without_tracing(function: Callable[..., Any], *args: Any) -> Any:
    """Run a graph of `function` whose guards hold, or else the function itself.

    `torch.compile`'s own wrapper costs as much as a small model.
    """
    previous = _set_frame_handler(False)
    try:
        return function(*args)
    finally:
        _set_frame_handler(previous)


@contextlib.contextmanager
def dynamo_settings(settings: Mapping[str, Any]) -> Iterator[None]:
    """Patch those that this release has. Its one-time warnings start afresh, and are put back."""
    from torch._dynamo import config, utils

    warned, utils.warn_once_cache = utils.warn_once_cache, set()
    try:
        with config.patch({key: value for key, value in settings.items() if hasattr(config, key)}):
            yield
    finally:
        utils.warn_once_cache = warned


def at_trace_time() -> Callable[[Callable[[Any], None]], None]:
    """A function that, where Dynamo traces it, calls its argument with the state of the trace."""
    from torch._dynamo.comptime import comptime

    return comptime


def is_higher_order(target: Any) -> bool:
    return isinstance(target, torch._ops.HigherOrderOperator)


def inductor(mode: str | None, options: dict[str, Any] | None) -> Callable[..., Any]:
    """The back end that `torch.compile(mode=mode, options=options)` would use."""
    return torch._TorchCompileInductorWrapper(mode, options, None)


# Devices


def in_graph_capture() -> bool:
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


def _public_stream(index: int) -> int:
    return torch.cuda.current_stream(index).cuda_stream


Allocator = Callable[[tuple[int, ...], tuple[int, ...], torch.dtype], Tensor]
_DIRECT_ALLOCATORS: dict[str, Allocator | None] = {
    kind: _find(torch, f"_C._dynamo.guards._empty_strided_{kind}") for kind in ("cpu", "cuda")
}


@functools.cache
def has_several_gpus() -> bool:
    """If not, the only one is current, and a guard would cost as much as a launch for nothing."""
    return torch.cuda.device_count() > 1


def allocator(device: torch.device) -> Allocator:
    """`torch.empty_strided`, where possible as Inductor's code calls it, in a third of the time.

    That way takes the current GPU, and does not fill memory in deterministic mode.
    """
    direct = _DIRECT_ALLOCATORS.get(device.type)
    elsewhere = device.type == "cuda" and has_several_gpus()
    if direct is None or elsewhere or torch.are_deterministic_algorithms_enabled():
        return lambda *args: torch.empty_strided(args[0], args[1], dtype=args[2], device=device)
    return direct


raw_stream: Callable[[int], int] = _find(torch, "_C._cuda_getCurrentRawStream", _public_stream)
"""The current stream of a GPU. The public way builds an object, which costs as much as a launch."""
