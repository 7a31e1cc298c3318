"""A simulated room with flights, sensors and a scan, for the demo, tests and benchmarks."""
