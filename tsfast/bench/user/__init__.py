"""Benchmarks of a user's own code: a kernel that enters a case, or a whole model."""
