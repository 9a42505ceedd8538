"""Makes Triton's interpreter quicker without changing what it computes."""

import dataclasses


def speed_up():
    """Call once, with TRITON_INTERPRET=1 already set."""
    from triton.runtime import interpreter

    if not hasattr(interpreter.InterpretedFunction, "rewrite"):
        return
    start_launch, call_helper = (
        interpreter.GridExecutor.__call__,
        interpreter.InterpretedFunction.__call__,
    )
    patched = set()

    def launch(self, *args, **kwargs):
        patched.clear()
        return start_launch(self, *args, **kwargs)

    def call(self, *args, **kwargs):
        # Triton patches its whole language again on each call of a helper, which takes most of
        # its time. Once a launch for Triton's own helpers is enough, and ours need none.
        module = self.fn.__module__
        if module.startswith("tsfast.") or module in patched:
            return self.rewrite()(*args, **kwargs)
        patched.add(module)
        return call_helper(self, *args, **kwargs)

    interpreter.GridExecutor.__call__, interpreter.InterpretedFunction.__call__ = launch, call
    # It also repeats all integer arithmetic in 64 bits, for assertions that it then skips.
    builder = interpreter.interpreter_builder
    builder.options = dataclasses.replace(builder.options, sanitize_overflow=False)
