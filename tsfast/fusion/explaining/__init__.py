"""`explain`: what is fused, what is left and why, and what that is worth on an example."""
