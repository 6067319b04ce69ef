"""The simulated home that the demo, the tests and the benchmarks run the real agent on."""
