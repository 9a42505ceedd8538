"""What a back end raises."""


class BackendError(RuntimeError):
    """The back end that `use_backend` or `TSFAST_BACKEND` names cannot serve this call.

    The message says why: the back end is not built, say, or the tensors are on another device.
    """


class KernelCompileError(BackendError):
    """A kernel cannot be compiled or loaded for this GPU. Its outputs are to be discarded."""
