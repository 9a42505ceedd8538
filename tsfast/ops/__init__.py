"""One file for each op, with its kernels' contracts and its derivative. Internal to tsfast.

A primitive is one entry point of the kernels. Its contract is a function under `@primitive` that
checks the arguments and returns the empty outputs. A back end has a function of the same name that
takes the inputs, then the outputs, fills the outputs and returns nothing. An output that is None is
not wanted.

Unless a contract says otherwise: activations, masks and incoming gradients have any strides (0
included) and each its own dtype; parameters and statistics are contiguous float32; outputs are
contiguous and uninitialised; no size is 0. An `activation` argument is a position in the
reference's `ACTIVATIONS`. No op saves its result for backward, so callers may change it in place.
"""
