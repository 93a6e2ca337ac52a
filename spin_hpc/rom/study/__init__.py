"""A reduced model that serves many runs. See `runs/series.py` and docs/method/projections.md.

verdict.py   one case: predict, judge, check, and mend with a few queries. Start here
linear.py    the same for a linear equation, whose exact projection needs no checks
kept.py      what stays from run to run, and how it learns; `surrogate.py` is what a run reads
predict.py   a whole run on the kept model, without a query and on one rank
judge.py     the estimate of such a run's error, or of a sensitivity's
attempt.py   sharing such runs out over the ranks
verify.py    its defect on all rows: the checks, and the queries where it falls short
trust.py     how many checks a run gets
outputs.py   its outputs and states; `sensitivity.py` has their derivatives, by `nudges.py`
replay.py    such a run as a `ReducedModel`, for result files and comparisons
"""
