"""Models and data, for the benchmarks and the tests."""
