"""The exact projection of a quadratic equation, with or without linear constraints.

A state is the liftings of the inputs, plus modes that meet the constraints, plus multipliers.

- `model.py` takes a pass: some steps of the `tensor.py`, if there is one, and then one of
  `step.py` on all rows, which finds the error and queries until it is small.
- `unchecked.py` takes the former. `collocation.py`, `pace.py` and `budget.py` serve both kinds.
- `modes.py` and `multipliers.py` hold the tall vectors, each in a `span.py`, and `subspace.py`
  decides which stay. `constraints.py` keeps them within the algebraic rows.
- `profiles.py` finds the few shapes that the inputs take, and `solver.py` answers the queries.
"""
