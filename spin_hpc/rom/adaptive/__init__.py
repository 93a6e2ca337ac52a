"""SPIN with a tolerance. Start with `loop.py`, beside docs/method/adaptive.md.

loop.py        one pass: query, project, integrate, check, control
exact.py       the pass of a linear equation, which `rom/linear/` projects without samples
state.py       all that a pass changes; `checkpoint.py` saves it
query.py       the solve for a new direction; `learn.py` says which modes stay
project.py     the reduced equation at the samples
integrate.py   its steps until the allowance is spent, by `stepper.py`, `radau.py` and `path.py`
check.py       the defect on all rows, at the end of a pass
control.py     the test of that defect; the credit that decides on a hand-over, by `prices.py`
estimate.py    the error so far, and the allowance; both are relative to `sizes.py`
growth.py      how much the equation will amplify an error; `stability.py` applies it to a state
handover.py    when a full model's turn begins and ends; `fallback.py` takes its steps
space.py       all that has the size of the problem: `basis.py`, `defects.py`
model.py       the loop as a `ReducedModel`, which `warm.py` may start from an earlier result
"""
