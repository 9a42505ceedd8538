"""Models the GPU kernels' time on an A100 from machine code. See docs/internals/gpu-model.md."""
