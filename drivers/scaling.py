"""The benchmark: strong and weak scaling, growth with N, yardsticks, work against precision.

The default studies take about a minute. docs/renew/ has the commands for large grids.

    mpiexec -n 2 python drivers/scaling.py --json scaling.json --plot figures
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # only for an uninstalled checkout

from spin_hpc.cli.commands import main

if __name__ == "__main__":
    sys.exit(main(["scaling", *sys.argv[1:]]))
