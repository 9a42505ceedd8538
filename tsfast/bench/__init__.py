"""What `tsfast bench`, `tsfast check` and the suites in benchmarks/ run. Internal to tsfast."""
