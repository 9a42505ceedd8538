"""Triton kernels, installed as `tsfast.kernels`."""
