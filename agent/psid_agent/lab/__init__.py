"""Networks of namespaces and agents, for the demo, the tests and the benchmarks."""
