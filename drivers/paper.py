"""Every number and every kind of figure of the paper, in about a minute on two cores.

mpiexec -n 2 python drivers/paper.py paper
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # only for an uninstalled checkout

from spin_hpc.cli.commands import main

if __name__ == "__main__":
    sys.exit(main(["paper", *sys.argv[1:]]))
