"""The exact projection of a linear equation. See `model.py` and docs/method/projections.md.

model.py        a run over a window of time, its estimate, and the block of queries that mends it
rounds.py       what those runs tell: the error's gain, and the shapes to query
galerkin.py     the basis with the projected matrices, which keep the equation's structure
probes.py       the kept solvers, and the defect's norm from small matrices
trial.py        the small model's run with its defect, under either scheme
drive.py        the inputs as polynomials on the steps
exponential.py  the exact solution for such inputs; `standard.py` takes constraints out first
"""
