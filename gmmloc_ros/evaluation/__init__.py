"""Run files, scores, reports and benchmarks."""
