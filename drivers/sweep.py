"""A problem over every combination of some settings, with the best one named.

Each rank, or each group of --ranks-per-case, takes a share of the cases.

    mpiexec -n 2 python drivers/sweep.py burgers --gamma-out 0.1,0.25,1 --interval 5,10,20
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # only for an uninstalled checkout

from spin_hpc.cli.commands import main

if __name__ == "__main__":
    sys.exit(main(["sweep", *sys.argv[1:]]))
