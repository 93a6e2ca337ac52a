"""How a derivative in a parameter is taken as the difference of two runs, and judged."""

NUDGE = 2e-4  # of the parameter. The difference is off by half of that, times the curvature
TRIES = 3  # of a nudge, until its effect on the state is small enough
WEAK = 0.1  # of the state: a smaller sensitivity's error is relative to this
