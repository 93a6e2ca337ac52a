"""SPIN as a PETSc integrator: ``-ts_type python -ts_python_type spin_hpc.ts.Spin``."""

from spin_hpc.ts.plugin import Spin

__all__ = ["Spin"]
