"""Following an implicit step from its old state to its root, through shorter steps.

With x the last point reached and s a fraction, the next point y solves

    y = (1 - s) x + s x_old + s dt f(y).

From x = x_old this is the step of size s dt, and with s = 1 it is the whole step, whatever x is.
Repeated at a small s it follows dx/dτ = -R(x), and so passes a fold, as at an ignition, at which
a plain continuation in dt would end.
"""

from collections.abc import Callable

SMALLEST = 1e-14


def follow(attempt: Callable[[float], bool], most: int) -> bool:
    """Whether the whole step was reached. `attempt(s)` moves to the next point if it can."""
    fraction, streak = 1.0, 0  # successes in a row, or minus the failures
    for _ in range(most):
        if attempt(fraction):
            if fraction == 1:
                return True
            streak = max(streak, 0) + 1
            fraction = min(1.0, fraction * min(1 + 0.25 * streak**2, 8))
        else:
            streak = min(streak, 0) - 1
            fraction *= 2.0**streak
            if fraction < SMALLEST:
                break
    return False
