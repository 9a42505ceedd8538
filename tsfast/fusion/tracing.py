"""Has TorchDynamo trace one call, quietly, and says if the graph cannot be trusted."""

import contextlib
import logging
import random
import threading
import warnings
from collections.abc import Callable, Iterator
from types import FunctionType
from typing import Any

import torch
from torch import nn
from torch.compiler import is_dynamo_compiling
from torch.fx import Graph, GraphModule

from .. import _compat, backends
from .graph.calls import is_tensor, spelling, value

NOT_CAPTURED = object()
"""What an entry point returns if no graph served the call. It has then called nothing."""

# Dynamo unrolls loops, and takes about 10 ms for each call. A module that makes more is refused,
# but the modules that it calls are still captured.
MOST_CALLS = 2000

_SETTINGS = {
    # By default, Dynamo assumes that these never change.
    "skip_nnmodule_hook_guards": False,
    "skip_tensor_guards_with_matching_dict_tags": False,
    "assume_dunder_attributes_remain_unchanged": False,
    # These would put other calls in the graph than the code makes.
    "trace_numpy": False,
    "specialize_float": True,
    "enable_dynamo_decompositions": False,
    "rewrite_assert_with_torch_assert": False,
    "reorderable_logging_functions": set(),
    "optimize_ddp": False,
    # nn.GRU and its kin are then one call in the graph.
    "allow_rnn": True,
    # What the user has chosen for their own torch.compile does not apply.
    "suppress_errors": False,
    "automatic_dynamic_local_pgo": False,
    "record_runtime_overhead": False,
}

# After one of these, a node's fake tensor no longer shows what earlier calls saw.
_RESHAPING_IN_PLACE = (
    *("as_strided_", "detach_", "requires_grad_", "resize_", "resize_as_", "set_"),
    *("squeeze_", "swapaxes_", "swapdims_", "t_", "transpose_", "unsqueeze_"),
)
# Code catches what these raise for a singular matrix, and a graph has no `except`.
_RAISING_ON_VALUES = "linalg_", "cholesky", "inverse", "svd"
# Their last argument is 1 for a padding mask, and then TransformerEncoder would have zeroed the
# padded steps. It does so only while nothing traces it.
_FAST_PATHS = "_native_multi_head_attention", "_transformer_encoder_layer_fwd"
# Any other call that gives nothing switches a mode, which an error in the graph would leave on.
_WITHOUT_RESULT = "_assert", "_check", "_log_api_usage_once", "_set_grad_enabled", "setitem"
_RECURRENT = "gru", "lstm", "rnn_relu", "rnn_tanh"
_STATEFUL_MODULES = "c10d", "distributed", "forward_ad", "functorch"

_lock = threading.RLock()


class Refused(Exception):
    """The call cannot be captured safely. The message says why."""


class _Traced(Exception):
    """Stops a call at its new graph, which must not run under the settings of the trace."""


def _entry_point(module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    if not is_dynamo_compiling():
        return NOT_CAPTURED
    _at_trace_time(_limit_calls)
    return getattr(_owner, _method)(module, *args, **kwargs)


# `new_entry_point` gives each copy of `_entry_point` its own values of these.
_owner: Any = None
_method: str = ""
_at_trace_time: Any = None


def new_entry_point(owner: type, method: str, name: str) -> FunctionType:
    """A function of `(module, args, kwargs)`, for Dynamo to attach one graph of `owner.method` to.

    Dynamo keeps the graph on the code object and in its globals. Entry points of one name share
    what it has learnt of the sizes that vary.
    """
    code = _entry_point.__code__.replace(co_name=name)
    names = {"_owner": owner, "_method": method, "_at_trace_time": _compat.at_trace_time()}
    return FunctionType(code, globals() | names)


def _unrolled_calls(target: Any = None, args: Any = (), *rest: Any) -> int:
    """A recurrent layer is one call in the graph, but is traced step by step."""
    if getattr(target, "__name__", None) not in _RECURRENT or len(args) != 9:
        return 1
    x, _, _, _, layers, _, _, bidirectional, batch_first = args
    if is_tensor(args[1]) and not value(args[1]).is_floating_point():  # The sequence is packed.
        return 1
    steps = value(x).shape[1 if batch_first else 0]
    return (steps if isinstance(steps, int) else steps.node.hint) * layers * (1 + bidirectional)


def _limit_calls(state: Any) -> None:
    graph, calls = state.graph(), 0
    create_node = graph.create_node

    def counted(op: str, *args: Any, **kwargs: Any) -> Any:
        nonlocal calls
        before, calls = calls, calls + (op != "placeholder" and _unrolled_calls(*args))
        if before <= MOST_CALLS < calls:
            raise Refused(f"it makes over {MOST_CALLS} calls")
        return create_node(op, *args, **kwargs)

    graph.create_node = counted


def _is_plain_memory(tensor: torch.Tensor) -> bool:
    is_dense = tensor.layout == torch.strided and not tensor.is_nested
    return is_dense and type(tensor) in backends.PLAIN_TYPES


def _check(graph: Graph, inputs: list[Any]) -> None:
    from torch.fx.experimental.symbolic_shapes import free_unbacked_symbols  # Slow to import.

    if not all(_is_plain_memory(given) for given in inputs if isinstance(given, torch.Tensor)):
        raise Refused("it takes a tensor subclass, or a sparse or nested tensor")
    for node in graph.nodes:
        # Run eagerly, a captured checkpoint draws new masks in backward, and a captured
        # autograd.Function has a wrong second derivative.
        if _compat.is_higher_order(node.target):
            raise Refused("it calls a checkpoint, an autograd.Function or the like")
        called = spelling(node) or getattr(node.target, "__name__", "")
        if called in _RESHAPING_IN_PLACE or called.startswith(_RAISING_ON_VALUES):
            raise Refused(f"it calls `{called}`")
        returns_nothing = node.op == "call_function" and value(node) is None
        if returns_nothing and not called.startswith(_WITHOUT_RESULT):
            raise Refused(f"it switches a mode, by `{called}`")
        if called in _FAST_PATHS and node.args[-1] == 1:
            raise Refused("it gives a padding mask to the fast path of torch's transformer")
        module = getattr(node.target, "__module__", "") or ""
        if any(word in module for word in _STATEFUL_MODULES):
            raise Refused("it calls torch.func or torch.distributed")
        is_sized = is_tensor(node) or isinstance(value(node), (torch.SymInt, torch.SymFloat))
        if called == "item" or (is_sized and free_unbacked_symbols(value(node))):
            raise Refused("a number or a shape in it depends on a tensor's values")


@contextlib.contextmanager
def _silenced() -> Iterator[list[warnings.WarningMessage]]:
    """Hold back this thread's messages from torch. Each of its loggers has its own handler."""
    thread = threading.get_ident()

    def is_from_another_thread(record: logging.LogRecord) -> bool:
        return record.thread != thread

    names = [name for name in list(logging.root.manager.loggerDict) if name.startswith("torch")]
    handlers = {handler for name in names for handler in logging.getLogger(name).handlers}
    with warnings.catch_warnings(record=True) as caught, contextlib.ExitStack() as stack:
        warnings.simplefilter("always")
        for handler in handlers:
            handler.addFilter(is_from_another_thread)
            stack.callback(handler.removeFilter, is_from_another_thread)
        yield caught


def trace(
    entry_point: FunctionType,
    call: tuple[Any, ...],
    rewrite: Callable[[GraphModule], Callable[..., Any]],
    dynamic: bool | None,
) -> Any:
    """Trace `entry_point(*call)` and attach what `rewrite` makes of its graph, or raise `Refused`.

    Nothing of the user's runs, and the result is NOT_CAPTURED. But a call without any tensor
    operation needs no graph: it is made, and its result is given.
    """
    tracing_thread: int | None = threading.get_ident()
    python_generator = random.getstate()

    def backend(module: GraphModule, inputs: list[Any]) -> Callable[..., Any]:
        vars(module.graph).pop("create_node", None)
        if any("lru_cache" in str(warning.message) for warning in caught):
            raise Refused("it calls a cached function, which Dynamo would compute afresh")
        _check(module.graph, inputs)
        run = rewrite(module)

        def run_once_traced(*inputs: Any) -> Any:
            if tracing_thread is not None and tracing_thread == threading.get_ident():
                raise _Traced
            return run(*inputs)

        return run_once_traced

    try:
        with _lock, _compat.dynamo_settings(_SETTINGS), _silenced() as caught:
            compiled = torch.compile(entry_point, backend=backend, fullgraph=True, dynamic=dynamic)
            return compiled(*call)
    except _Traced:
        random.setstate(python_generator)  # Dynamo calls `random` before it runs the graph.
        return NOT_CAPTURED
    except Exception as error:
        raise Refused(_reason(error)) from None
    finally:
        tracing_thread = None


def _reason(error: BaseException) -> str:
    cause: BaseException | None = error
    while cause is not None and not isinstance(cause, Refused):
        cause = cause.__cause__ or cause.__context__
    if cause is not None:
        return str(cause)
    first_line = next(iter(str(error).strip().splitlines()), type(error).__name__)
    if "data-dependent" in first_line.lower():  # Dynamo's own advice is for torch.compile.
        return "TorchDynamo cannot capture it, since its path depends on a tensor's values"
    return f"TorchDynamo cannot capture it ({first_line[:120]})"
