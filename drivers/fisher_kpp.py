"""Fisher-KPP, du/dt = D Δu + β u (1 - u), on the periodic unit box.

A small population grows to saturation and spreads as two fronts. The default grid takes a second.

    mpiexec -n 2 python drivers/fisher_kpp.py
    mpiexec -n 2 python drivers/fisher_kpp.py --dim 2 --nx 512 --plot figures
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # only for an uninstalled checkout

import spin_hpc

problem = spin_hpc.fisher_kpp()

if __name__ == "__main__":
    sys.exit(spin_hpc.main(problem))
