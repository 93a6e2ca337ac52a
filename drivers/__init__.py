"""The programs: `python drivers/NAME.py` in a checkout, `spin-hpc NAME` once installed."""
