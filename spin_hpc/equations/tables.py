"""The times at which steps must stop, so that they pass over nothing in a table of inputs."""

import numpy as np

BRIEF = 0.04  # of the horizon, and twice the longest step: what lasts longer is seen anyway
FEWEST = 16  # rows that can show noise
# White noise has a median roughness of 0.8 σ, and a million samples of it span 10 σ.
WIDTH = 12.0
LOUDEST = 0.1  # of the largest value; a roughness above it is the signal itself
COARSEST = 0.02  # the same for a last digit
IRREGULAR = 4.0  # rows that are so much closer than usual were put there for a reason


def sharp_times(table: np.ndarray, span: tuple[float, float]) -> list[float]:
    """A table's jumps, and the turns of what is brief and stands out of the noise."""
    (start, end), times = span, table[:, 0]
    brief, is_jump = BRIEF * (end - start), np.diff(times) == 0
    found = set[float]()
    for column in table[:, 1:].T:
        noise = _noise(times, column, brief)
        found.update(times[1:][is_jump & (abs(np.diff(column)) > noise[1:])])
        kept = _corners(times, column, noise)
        rises = np.diff(column[kept])
        signs = np.sign(rises) * (abs(rises) > np.minimum(noise[kept][1:], noise[kept][:-1]))
        at = np.flatnonzero(signs[1:] != signs[:-1]) + 1
        turns = times[kept[at]]
        # The rounded top of a long wave is no event, although it is flat within the noise.
        is_brief = (np.diff(turns) < brief) & ((signs[at[:-1]] != 0) | (noise[kept[at[:-1]]] == 0))
        found.update(turns[:-1][is_brief], turns[1:][is_brief])
        for ends, step in ((at[:-1][is_brief], -1), (at[1:][is_brief], 1)):
            turn, foot = kept[ends], kept[ends + step]  # on a slope, one foot of a pulse is no turn
            found.update(times[foot][(abs(times[foot] - times[turn]) < brief) & (noise[foot] > 0)])
    return sorted(float(time) for time in found if start < time < end)


def noisy_stretches(table: np.ndarray, span: tuple[float, float], stops: list[float]) -> list:
    """For each input, the runs of rows that have noise, and no jump or stop within them."""
    times, found = table[:, 0], []
    for column in table[:, 1:].T:
        is_noisy = _noise(times, column, BRIEF * (span[1] - span[0])) > 0
        is_linked = is_noisy[1:] & is_noisy[:-1] & (np.diff(times) > 0)
        is_cut = np.isin(times, stops) | ~np.append(False, is_linked) | ~np.append(is_linked, False)
        cuts = np.flatnonzero(is_cut).tolist()
        found.append([slice(a, b + 1) for a, b in zip(cuts, cuts[1:]) if b > a + 1])
    return found


def _noise(times: np.ndarray, values: np.ndarray, brief: float) -> np.ndarray:
    """At each row, the width of a scatter that fills most of a stretch longer than any step."""
    rises, lengths = np.diff(values), np.diff(times)
    widths, is_close, first = np.zeros(len(values)), np.zeros(len(rises), dtype=bool), 0
    if len(rises) < FEWEST:
        return widths
    roughness = np.minimum(abs(rises), abs(np.diff(rises, prepend=2 * rises[0] - rises[1])))
    loudest, rounding = LOUDEST * abs(values).max(), _rounding(values)
    while first < len(rises):
        last = max(first + FEWEST, int(np.searchsorted(times, times[first] + brief)))
        part = slice(first, last if last + FEWEST <= len(rises) else len(rises))
        level, usual = (_lasting(one[part], lengths[part]) for one in (roughness, lengths))
        # A smooth curve has a roughness too, but does not keep turning back.
        turns = np.count_nonzero(np.diff(np.sign(np.diff(rises[part]))))
        is_noise = level < loudest and 3 * turns > len(rises[part])
        # On a flat line, a blip of one digit is a pulse.
        is_moving = np.ptp(values[max(0, 2 * first - part.stop) : 2 * part.stop - first]) > rounding
        widths[first : part.stop + 1] = max(WIDTH * level * is_noise, rounding * is_moving)
        is_close[part] = (lengths[part] > 0) & (IRREGULAR * lengths[part] < usual)
        is_close[part] |= usual > brief / 2  # so few rows are no measurement
        first = part.stop
    widths[:-1][is_close] = widths[1:][is_close] = 0
    return widths


def _lasting(values: np.ndarray, lengths: np.ndarray) -> float:
    """The median over time."""
    order = np.argsort(values)
    sums = np.cumsum(lengths[order])
    return float(values[order[np.searchsorted(sums, sums[-1] / 2)]])


def _rounding(values: np.ndarray) -> float:
    """A little over the last digit, if that is the usual step between many close levels."""
    steps = np.diff(np.unique(values))
    digit = float(np.sort(steps)[len(steps) // 2]) if len(steps) else 0.0
    is_regular = np.count_nonzero(abs(steps - digit) < 0.01 * digit) >= FEWEST / 2
    return 1.5 * digit if is_regular and digit < COARSEST * abs(values).max() else 0.0


def _corners(times: np.ndarray, values: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Rows whose polygon stays within the noise of all others (Douglas and Peucker, 1973)."""
    is_kept = noise == 0
    is_kept[[0, -1]] = True
    while True:
        kept = np.flatnonzero(is_kept)
        piece = np.minimum(np.cumsum(is_kept) - 1, len(kept) - 2)
        left, right = kept[piece], kept[piece + 1]
        shares = (times - times[left]) / np.maximum(times[right] - times[left], 1e-300)
        misses = abs(values - values[left] - shares * (values[right] - values[left]))
        excess = np.where(is_kept, 0, misses / np.maximum(noise, 1e-100))
        # Of nearly equal misses the middle one is taken, or a train of pulses would take n rounds.
        merit = excess * (1 + shares * (1 - shares)) * (excess > 1)
        is_worst = (merit > 0) & (merit == np.maximum.reduceat(merit, kept[:-1])[piece])
        if not is_worst.any():
            return kept
        is_kept |= is_worst
