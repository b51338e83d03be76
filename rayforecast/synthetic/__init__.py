"""A synthetic retail chain of any size, for demos, tests and benchmarks."""
