"""Viscous Burgers, du/dt = ν Δu - u Σ_d ∂_d u, on the periodic unit box.

A pulse steepens into a front as it travels. The default grid takes two seconds, and a million
points take about a minute, nearly all of it for the full model.

    mpiexec -n 2 python drivers/burgers.py
    mpiexec -n 2 python drivers/burgers.py --nx 2**20 --models spin --tol 1e-4
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # only for an uninstalled checkout

import spin_hpc

problem = spin_hpc.burgers()

if __name__ == "__main__":
    sys.exit(spin_hpc.main(problem))
