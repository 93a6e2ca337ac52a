"""The search for a pole between a step's two ends."""

import numpy as np
import pytest
from mpi4py import MPI

from spin_hpc import Term
from spin_hpc.equations.compilation import Compilation
from spin_hpc.matrices.functions import TermFunction
from spin_hpc.matrices.poles import Poles


def is_crossed(start, root):
    term = Term(None, lambda u, t: (1 - u) / (1.0001 - u), None)
    poles = Poles(TermFunction(term, {}, float, Compilation(1, MPI.COMM_SELF), {}), {})
    with np.errstate(all="ignore"):
        return poles.are_crossed(np.array([[start]]), np.array([[root]]), 0.0)


@pytest.mark.parametrize("unit", 2.0 ** np.arange(-44, -10, 8))
def test_a_pole_is_found_where_a_node_of_the_search_hits_it(unit):
    for before in (16, 48, 1, 37):
        assert is_crossed(1.0001 - before * unit, 1.0001 + (256 - before) * unit)


def test_a_step_that_stops_short_of_it_is_let_through():
    assert not is_crossed(0.9, 1.00009)
