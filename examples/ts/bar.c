static char help[] = "A radiating bar under a cycling load, held at 1 at both ends.\n";

#include <petscdmda.h>
#include <petscts.h>

static PetscErrorCode Residual(DMDALocalInfo *grid, PetscReal t, PetscScalar *u, PetscScalar *rate,
                               PetscScalar *rows, void *context) {
    const PetscReal h = 1.0 / (grid->mx - 1), load = 20 * PetscSqr(PetscSinReal(8 * t));

    PetscFunctionBeginUser;
    for (PetscInt i = grid->xs; i < grid->xs + grid->xm; i++) {
        if (i == 0 || i == grid->mx - 1) {
            rows[i] = u[i] - 1;
            continue;
        }
        rows[i] = rate[i] - 0.05 * (u[i - 1] - 2 * u[i] + u[i + 1]) / (h * h);
        rows[i] += PetscSqr(PetscSqr(u[i])) - load * PetscExpReal(-100 * PetscSqr(i * h - 0.3));
    }
    PetscFunctionReturn(0);
}

int main(int argc, char **argv) {
    DM grid;
    TS ts;
    Vec u;
    PetscReal norm;
    PetscInt size;

    PetscCall(PetscInitialize(&argc, &argv, NULL, help));
    PetscCall(DMDACreate1d(PETSC_COMM_WORLD, DM_BOUNDARY_NONE, 257, 1, 1, NULL, &grid));
    PetscCall(DMSetFromOptions(grid));
    PetscCall(DMSetUp(grid));
    PetscCall(DMDATSSetIFunctionLocal(grid, INSERT_VALUES, (void *)Residual, NULL));
    PetscCall(DMCreateGlobalVector(grid, &u));
    PetscCall(VecSet(u, 1));

    PetscCall(TSCreate(PETSC_COMM_WORLD, &ts));
    PetscCall(TSSetDM(ts, grid));
    PetscCall(TSSetType(ts, TSBDF));
    PetscCall(TSSetMaxTime(ts, 4));
    PetscCall(TSSetTimeStep(ts, 1e-4));
    PetscCall(TSSetExactFinalTime(ts, TS_EXACTFINALTIME_MATCHSTEP));
    PetscCall(TSSetFromOptions(ts));
    PetscCall(TSSolve(ts, u));

    PetscCall(VecNorm(u, NORM_2, &norm));
    PetscCall(VecGetSize(u, &size));
    PetscCall(PetscPrintf(PETSC_COMM_WORLD, "rms %.9f\n", (double)(norm / PetscSqrtReal(size))));
    PetscCall(TSDestroy(&ts));
    PetscCall(VecDestroy(&u));
    PetscCall(DMDestroy(&grid));
    PetscCall(PetscFinalize());
    return 0;
}
