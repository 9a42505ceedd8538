"""Makes Triton's interpreter quicker without changing what it computes."""

import dataclasses
import functools
import inspect
from types import SimpleNamespace

import torch


@functools.cache
def speed_up():
    """TRITON_INTERPRET=1 must be set already."""
    from triton.runtime import interpreter

    _patch_the_language_once_a_launch(interpreter)
    interpreter.inspect = SimpleNamespace(**vars(inspect))
    interpreter.inspect.getmembers = _remembered(inspect.getmembers)
    interpreter._get_np_dtype = _remembered(interpreter._get_np_dtype, key=str)
    interpreter.np_erf_fp32 = lambda values: torch.tensor(values).double().erf().float().numpy()
    _describe_each_type_once(interpreter.tl)
    # It repeats all integer arithmetic in 64 bits, for assertions that it then skips.
    builder = interpreter.interpreter_builder
    builder.options = dataclasses.replace(builder.options, sanitize_overflow=False)


def _remembered(function, key=id):
    results = {}

    def lookup(argument):
        name = key(argument)
        if name not in results:
            results[name] = function(argument)
        return results[name]

    return lookup


def _describe_each_type_once(tl):
    """Every value that a kernel computes has its shape checked and wrapped again, several times."""
    new_type, new_tensor, types, tensors = tl.block_type.__init__, tl.tensor.__init__, {}, {}

    def make_type(self, element_ty, shape):
        key = element_ty.name, *map(int, shape)
        if key not in types:
            new_type(self, element_ty, shape)
            types[key] = dict(vars(self))
        vars(self).update(types[key])

    def make_tensor(self, handle, type):
        if type.name not in tensors:
            new_tensor(self, None, type)
            tensors[type.name] = dict(vars(self))
        vars(self).update(tensors[type.name], handle=handle)

    tl.block_type.__init__, tl.tensor.__init__ = make_type, make_tensor


def _patch_the_language_once_a_launch(interpreter):
    """Triton does so on each call of a helper, which takes most of its time."""
    start_launch = interpreter.GridExecutor.__call__
    call_helper = interpreter.InterpretedFunction.__call__
    patched = set()

    def launch(self, *args, **kwargs):
        patched.clear()
        return start_launch(self, *args, **kwargs)

    def call(self, *args, **kwargs):
        module = self.fn.__module__
        if module.startswith("tsfast.") or module in patched:
            return self.rewrite()(*args, **kwargs)
        patched.add(module)
        return call_helper(self, *args, **kwargs)

    interpreter.GridExecutor.__call__, interpreter.InterpretedFunction.__call__ = launch, call
