"""What all ops share: their registration with torch, autograd, and the call cache."""
