"""The paper's Algorithm 1 at a fixed rank, under backward Euler. Start with `algorithm.py`."""
