"""Finding the unknowns of one vector that share a unit, from the matrices alone. Collective.

Within a field, neighbours act on each other about as strongly as on themselves, whatever its unit.
Such links join the unknowns into components. Those that are left, as a species that does not move
or a pressure, are told apart by what they read.
"""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from spin_hpc.matrices.equation import Rows
from spin_hpc.matrices.operator import Halo

WEAKEST, STRONGEST = 0.02, 4.0  # entry over the diagonal; trilinear elements have 1/32 in 3-D
MOST = 28  # components, and classes of loose unknowns: a set of either must fit into 64 bits
Links = tuple[np.ndarray, np.ndarray]  # from and to, among the columns


def find_groups(rows: Rows, reads: np.ndarray, halo: Halo) -> np.ndarray:
    """A label for each of the rows, from 0 on, and in an order that no partition changes."""
    strong, mutual = zip(*map(_links, (rows.mass, rows.linear)))
    first, second = _joined(strong)
    gathered = [_within_rows(gather) for term in rows.terms for gather in term.gathers]
    ties = rows.linear[(rows.linear.diagonal() == 0) & (np.diff(rows.mass.indptr) == 0)]
    both = _joined([*mutual, *gathered, _within_rows(ties)])
    labels = _components((first, second), both, reads, halo)
    if halo.comm.allreduce(bool((labels < 0).any()), op=max):
        # Upwind schemes act one way, and so do rows that only hold a boundary's value.
        is_given = (np.bincount(first, minlength=halo.size) == 0) & (rows.linear.diagonal() != 0)
        is_loose, is_given = halo.extended(labels) < 0, halo.extended(is_given) > 0
        kept = is_loose[second] & (is_loose[first] | is_given[second])
        both = _joined([both, (first[kept], second[kept])])
        labels = _with_loose(_components((first, second), both, reads, halo), rows, reads, halo)
    return compact(labels, halo.comm)


def compact(labels: np.ndarray, comm: Any) -> np.ndarray:
    """Without the numbers that no rank uses."""
    return np.searchsorted(comm.allreduce(np.unique(labels), op=np.union1d), labels)


def _links(matrix: Any) -> tuple[Links, Links]:
    """The strong entries; and those of rows that only exchange, however weak they are."""
    row, column = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr)), matrix.indices
    with np.errstate(all="ignore"):
        ratios = matrix.data / matrix.diagonal()[row]
        sums, positive = (np.bincount(row, one)[row] for one in (ratios, ratios > 0))
        is_strong = (abs(ratios) >= WEAKEST) & (abs(ratios) <= STRONGEST) & (row != column)
        is_exchanged = (positive == 1) & (abs(sums) < -1e-3 * ratios)
    return (row[is_strong], column[is_strong]), (row[is_exchanged], column[is_exchanged])


def _within_rows(gather: Any) -> Links:
    """What a gather or a multiplier's constraint adds up with like weights has one unit."""
    row, sizes = np.repeat(np.arange(gather.shape[0]), np.diff(gather.indptr)), abs(gather.data)
    is_large = sizes >= WEAKEST * np.bincount(row, sizes)[row]
    row, column = row[is_large], gather.indices[is_large]
    is_next = row[1:] == row[:-1]
    return column[:-1][is_next], column[1:][is_next]


def _joined(links: Any) -> Links:
    first, second = (np.concatenate(ends) for ends in zip(*links))
    return first, second


def _components(one_way: Links, both: Links, reads: np.ndarray, halo: Halo) -> np.ndarray:
    """The large strongly connected ones, numbered by their first unknowns; -1 for the rest."""
    comm, size = halo.comm, halo.size
    first, second = _joined([one_way, both, both[::-1]])
    is_own = (first < size) & (second < size)
    names = _least_linked((first[is_own], second[is_own]), reads[:size])
    known = halo.extended(names).astype(np.int64)
    across = np.unique([known[first[~is_own]], known[second[~is_own]]], axis=1)
    shared, ends = np.unique(np.hstack(comm.allgather(across)).ravel(), return_inverse=True)
    if shared.size:
        at = np.searchsorted(shared, names).clip(max=len(shared) - 1)
        names = np.where(shared[at] == names, _least_linked(np.split(ends, 2), shared)[at], names)
    least = max(halo.sizes[1] / MOST, 4)
    found, places, counts = np.unique(names, return_inverse=True, return_counts=True)
    likely = comm.allreduce(found[counts * comm.size >= least], op=np.union1d)
    totals = comm.allreduce(np.array([counts[found == name].sum() for name in likely]))
    large = likely[totals >= least]
    return np.where(np.isin(found, large), np.searchsorted(large, found), -1)[places]


def _least_linked(links: Any, names: np.ndarray) -> np.ndarray:
    """For each node, the least name in its strongly connected component."""
    graph = scipy.sparse.csr_matrix((np.ones(len(links[0]), bool), tuple(links)), (len(names),) * 2)
    parts, order = connected_components(graph, connection="strong")[1], np.argsort(-names)
    least = np.empty(parts.max() + 1, np.int64)
    least[parts[order]] = names[order]
    return least[parts]


def _with_loose(labels: np.ndarray, rows: Rows, reads: np.ndarray, halo: Halo) -> np.ndarray:
    """A few are each a group, as in a network or a reaction. Many are sorted into classes."""
    comm, is_loose = halo.comm, labels < 0
    if comm.allreduce(int(is_loose.sum())) <= MOST:
        return np.where(is_loose, MOST + reads[: halo.size], labels)
    kinds = (rows.mass.diagonal() != 0) + 2 * (np.diff(rows.mass.indptr) > 0)
    labels = np.where(is_loose, MOST + kinds, labels)
    for _ in range(2):  # the second round tells those apart that read different loose ones
        bits = np.uint64(1) << halo.extended(labels).astype(np.uint64)
        sets = [_union(rows.mass, bits), _union(rows.linear, bits)]
        sets += [_union(t.scatter, _union(one, bits)) for t in rows.terms for one in t.gathers]
        table = np.column_stack([bits[: halo.size], *sets])[is_loose]
        labels[is_loose] = MOST + _classes(table, comm)
    return labels


def _union(matrix: Any, bits: np.ndarray) -> np.ndarray:
    """Of the sets in each row's columns."""
    sets = np.bitwise_or.reduceat(np.append(bits[matrix.indices], np.uint64(0)), matrix.indptr[:-1])
    return sets * (np.diff(matrix.indptr) > 0).astype(np.uint64)


def _classes(table: np.ndarray, comm: Any) -> np.ndarray:
    """Of equal rows. A rare one joins one that reads all that it does, as at a boundary."""
    own, places, counts = np.unique(table, axis=0, return_inverse=True, return_counts=True)
    totals: dict[tuple, int] = {}
    for sets, count in comm.allreduce(list(zip(map(tuple, own.tolist()), counts.tolist()))):
        totals[sets] = totals.get(sets, 0) + count
    leaders, numbers = list[tuple](), {}
    for sets in sorted(totals, key=lambda sets: (-totals[sets], sets)):
        kin = (
            one
            for one in leaders
            if one[0] == sets[0] and totals[one] > 2 * totals[sets]
            if all(a & b in (a, b) for a, b in zip(sets, one))
        )
        if not (leader := next(kin, None)):
            leaders += [sets] * (len(leaders) < MOST)
        numbers[sets] = leaders.index(leader or leaders[-1])
    return np.array([numbers[tuple(sets)] for sets in own.tolist()], dtype=int)[places.ravel()]
