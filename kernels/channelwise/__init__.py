"""What the mixer, the depthwise convolution and batch norm share: passes over `[N, C, W]`."""
