"""Figures of runs, sweeps and benchmarks."""
