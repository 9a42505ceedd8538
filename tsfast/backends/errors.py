"""What a back end raises."""


class BackendError(RuntimeError):
    """The back end that `use_backend` or `TSFAST_BACKEND` names cannot serve this call.

    The message says why: the back end is not built, say, or the tensors are on another device.
    """


class KernelError(BackendError):
    """A kernel is of no use on this GPU, so `auto` moves on. Its outputs are to be discarded."""


class KernelCompileError(KernelError):
    """A kernel cannot be compiled or loaded for this GPU."""


class KernelMismatchError(KernelError):
    """A kernel's results on this GPU differ from the reference's."""
