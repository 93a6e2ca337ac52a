"""The linear solver that suits a model's size, dimension, stiffness and symmetry."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spin_hpc.matrices.saddle import NO_BLOCKS, Blocks, OrderedFactors, schur_options
from spin_hpc.runtime.petsc import PETSc, has_suitesparse
from spin_hpc.system import Costs

MILD = 2.0  # h times the stiffness, up to which Jacobi is enough
MODERATE = 3000.0  # h times a typical row's, up to which incomplete factors beat multigrid
MOST_FILL = 6.0  # separator³ / entries, up to which whole factors beat both
CHEAP = 3e6  # separator³, up to which they take milliseconds, and spare badly scaled rows
KEPT_FILL = 400.0  # as `MOST_FILL`, for tens of solves; a square of 1e6 unknowns has 140
# separator³, up to which PETSc's own LU, without pivots, is as fast to make as the packages'. Its
# solves are 3 to 10 times faster, also if each rank repeats them.
PLAIN = 3e7
FACTOR_COST, MULTIGRID_COST = Costs(20, is_strong=True), Costs(12, is_strong=True)
SCHUR_COST = Costs(12)
WEAK = 1e-3  # of its row's largest entry: a smaller diagonal one is no pivot


@dataclass(frozen=True)
class Traits:
    """`separator` estimates the unknowns that cut the mesh in two."""

    entries: int
    separator: float
    stiffness: float  # of the stiffest row
    typical: float  # and of a typical one
    is_symmetric: bool  # and likely definite
    is_dominant: bool  # the diagonal counts in each row, as relaxation needs
    has_groups: bool  # then only the weighted residual has one unit
    is_saddle: bool = False  # constraints bind some groups, and in the others the diagonal counts
    blocks: Blocks = NO_BLOCKS

    @property
    def factors_fit(self) -> bool:
        return self.separator**3 < max(KEPT_FILL * self.entries, CHEAP)


def choose_solver(ksp: Any, traits: Traits, h: float) -> tuple[dict[str, Any], Costs]:
    """Defaults for the options of a solver for steps of this size, and its set-up's cost."""
    user = PETSc.Options(ksp.getOptionsPrefix())
    is_parallel = ksp.getComm().getSize() > 1
    is_free = user.hasName("snes_mf") or user.hasName("snes_mf_operator")
    ksp.setType("cg" if traits.is_symmetric and not is_free else "gmres")
    chosen = user.getString("pc_type", "")
    ksp.setTolerances(max_it=10000 if chosen else 500)
    if chosen in ("lu", "cholesky"):
        return _factor_options(chosen, is_parallel), FACTOR_COST
    is_split = chosen == "fieldsplit" or not (chosen or traits.factors_fit)
    if traits.is_saddle and is_split and user.getString("pc_fieldsplit_type", "schur") == "schur":
        return split_in_two(ksp, traits), SCHUR_COST
    if chosen == "fieldsplit" and len(traits.blocks.fields) > 1:
        traits.blocks.split(ksp.getPC(), in_two=False)
    if chosen:
        ksp.setType("gmres")  # the user's preconditioner need not be symmetric
        return {"pc_gamg_reuse_interpolation": "false"} if chosen == "gamg" else {}, Costs()
    if traits.has_groups and not is_free:
        ksp.setPCSide(PETSc.PC.Side.RIGHT)
    if traits.is_dominant and h * traits.stiffness < MILD:
        return {"pc_type": "jacobi"}, Costs(0)
    if traits.is_saddle and traits.separator**3 < PLAIN:
        return _ordered_factors(ksp, traits.blocks.bound), FACTOR_COST
    is_small = traits.separator**3 < max(MOST_FILL * traits.entries, CHEAP)
    if is_small or not traits.is_dominant:
        kind = "cholesky" if traits.is_symmetric else "lu"
        options = _factor_options(kind, is_parallel)
        if options or not is_parallel:
            return {"pc_type": kind} | options, FACTOR_COST
        if traits.entries < 10**6 or not traits.is_dominant:
            return {"pc_type": "redundant"}, FACTOR_COST
    if h * traits.typical < MODERATE:
        blocks = {"pc_type": "bjacobi", "sub_pc_type": "icc" if traits.is_symmetric else "ilu"}
        return blocks, Costs(4)
    return _multigrid_options(), MULTIGRID_COST


def split_in_two(ksp: Any, traits: Traits) -> dict[str, Any]:
    """Choose a Schur complement's preconditioner. Returns defaults for its options."""
    traits.blocks.split(ksp.getPC(), in_two=True)
    ksp.setType("fgmres")
    return schur_options(traits.blocks.names, _multigrid_options())


def _multigrid_options() -> dict[str, Any]:
    if PETSc.Sys.hasExternalPackage("hypre"):
        choices = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "no_CF": "true"}
        return {"pc_type": "hypre"} | {
            f"pc_hypre_boomeramg_{name}": value for name, value in choices.items()
        }
    return {"pc_type": "gamg", "pc_gamg_reuse_interpolation": "false"}


def choose_kept_solver(
    ksp: Any, traits: Traits, shift: complex, is_symmetric: bool
) -> dict[str, Any]:
    """The same for one matrix that serves tens of solves, so that factors pay in any 2-D mesh."""
    traits = replace(traits, is_symmetric=is_symmetric and traits.is_dominant)
    has, work, h = PETSc.Sys.hasExternalPackage, traits.separator**3, 1 / abs(shift)
    if PETSc.Options(ksp.getOptionsPrefix()).hasName("pc_type"):
        return choose_solver(ksp, traits, h)[0]
    if traits.is_dominant and not traits.factors_fit:
        return choose_solver(ksp, replace(traits, has_groups=False), h)[0]
    is_parallel = ksp.getComm().getSize() > 1
    if traits.is_dominant and work < PLAIN and not shift.imag and has_suitesparse():
        kind, inner = ("redundant", "redundant_") if is_parallel else ("lu", "")
        return {
            "ksp_type": "preonly",
            "pc_type": kind,
            f"{inner}pc_factor_mat_ordering_type": "amd",
        }
    if is_parallel and not has("mumps"):
        return {"ksp_type": "preonly", "pc_type": "redundant"}
    kind = "cholesky" if traits.is_symmetric else "lu"
    options = {"ksp_type": "preonly", "pc_type": kind} | _factor_options(kind, is_parallel)
    return options | ({"mat_mumps_icntl_7": 2} if is_parallel else {})  # minimum fill: fast to find


def _factor_options(kind: str, is_parallel: bool) -> dict[str, Any]:
    has = PETSc.Sys.hasExternalPackage
    if is_parallel:
        packages = ["mumps", *["superlu_dist"] * (kind == "lu")]
        return next(({"pc_factor_mat_solver_type": name} for name in packages if has(name)), {})
    if has_suitesparse():
        return {"pc_factor_mat_solver_type": "cholmod" if kind == "cholesky" else "umfpack"}
    return {"pc_factor_mat_ordering_type": "nd"}


def choose_direct_solver(ksp: Any, pivots: np.ndarray) -> dict[str, Any]:
    """For any regular matrix. `pivots` are its diagonal entries over their rows' largest."""
    options = _factor_options("lu", ksp.getComm().getSize() > 1)
    if "pc_factor_mat_solver_type" in options:
        return {"ksp_type": "preonly", "pc_type": "lu"} | options
    # No package here pivots, so rows with a weak diagonal must come after their neighbours.
    return {"ksp_type": "preonly"} | _ordered_factors(ksp, abs(pivots) < WEAK)


def _ordered_factors(ksp: Any, is_last: np.ndarray) -> dict[str, Any]:
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(OrderedFactors(is_last))
    return {"pc_type": "python"}
