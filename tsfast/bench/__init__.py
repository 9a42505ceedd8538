"""What `tsfast bench`, `tsfast check` and the suites in benchmarks/ run.

It is internal, except for `tsfast.benchmark` and the `Report` that it returns.
"""
