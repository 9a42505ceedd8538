"""What a back end raises."""


class BackendError(RuntimeError):
    """The back end that was asked for cannot serve this call."""


class KernelCompileError(BackendError):
    """A kernel cannot be compiled or loaded for this GPU. Its outputs are to be discarded."""
