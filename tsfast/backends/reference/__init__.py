"""One file for each op, in plain PyTorch: the specification, the tests' oracle and the fallback.

Given a `seed`, dropout takes the kernels' mask. Without one it takes torch's.
"""
