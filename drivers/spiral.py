"""The paper's spiral: a rank-2 model of a curve in three dimensions, and five ways to correct it.

It takes no time, and needs neither PETSc nor MPI.

    python drivers/spiral.py --plot figures
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # only for an uninstalled checkout

from spin_hpc.cli.commands import main

if __name__ == "__main__":
    sys.exit(main(["spiral", *sys.argv[1:]]))
