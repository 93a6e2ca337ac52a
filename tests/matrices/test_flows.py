"""Navier and Stokes on Taylor-Hood elements, against SciPy on the divergence-free velocities."""

import shutil

import numpy as np
import pytest
import scipy.sparse as sp
import skfem
from flows import by_null_space, flow, spaces, start
from models import gap, reports, solved
from support import DATA, cli

from spin_hpc import MatrixProblem, Result, Rom, SpinError, Study, Term, main, quadrature
from spin_hpc.cli.stopping import Stopper
from spin_hpc.errors import SpinWarning
from spin_hpc.rom.quadratic.solver import Solver
from spin_hpc.runtime.petsc import FOM, PETSc, default_options

TIMES = [0.3, 1.0, 2.0]


def swaying(t, y):
    """Of three shapes, one after the other."""
    return start(t) * y * (1 - y) * (4 + 3 * np.sin(3 * t) * y + (t > 1) * (t - 1) ** 4 * y**2)


def errors(problem, solution, wanted, times=TIMES):
    """The worst of each field."""
    return [
        max(gap(solution.state(t)[name], row[numbers]) for t, row in zip(times, wanted))
        for name, numbers in problem.fields.items()
    ]


def report(solution):
    return solution.summary["models"]["spin"]


@pytest.mark.parallel(1, 2, slow=[3])
@pytest.mark.parametrize("inflow", [None, swaying], ids=["closed", "open"])
def test_the_velocity_is_free_of_divergence_and_the_pressure_is_recovered(inflow):
    problem = flow(5, inflow=inflow)
    probe = np.eye(problem.mass.shape[0])[problem.fields["pressure"][7]]
    solution, wanted = solved(problem.replace(outputs={"p": probe})), by_null_space(problem, TIMES)
    velocity, pressure = errors(problem, solution, wanted)
    assert velocity < 1e-4 and pressure < 3e-4 and not report(solution)["full_steps"]
    assert velocity < 3 * solution.estimated_error
    assert solution.outputs["p"][-1] == pytest.approx(wanted[-1] @ probe, rel=1e-3)
    numbers = problem.fields["velocity"]
    rows = problem.linear[problem.fields["pressure"]][:, numbers.ravel()]
    values = solution.state(1.23)["velocity"].ravel()
    assert abs(rows @ values).max() < 1e-8 * (abs(rows) @ abs(values)).max()


@pytest.mark.parallel(1, slow=[2])
def test_backward_euler_is_followed_without_a_full_step():
    problem = flow(4, inflow=swaying, scheme="beuler", dt=0.1)
    solution = solved(problem)
    assert max(errors(problem, solution, by_null_space(problem, TIMES, 0.1))) < 2e-4
    assert not report(solution)["full_steps"]


@pytest.mark.parallel(1, slow=[2])
def test_all_models_run_in_both_schemes():
    found = reports(flow(3, t_end=1), "reference", "fom", "baseline", "spin", tol=1e-3)
    assert max(found[name]["mean_error"] for name in ("baseline", "spin")) < 1e-3
    assert found["fom"]["mean_error"] < 3e-3
    found = reports(flow(3, t_end=1, scheme="beuler", dt=0.02), "fom", "static", "baseline", "spin")
    assert {one["status"] for one in found.values()} == {"ok"}
    assert found["spin"]["mean_error"] < 0.05


@pytest.mark.parametrize("penalty", [1e-3, pytest.param(1e-6, marks=pytest.mark.slow), 1e-9])
@pytest.mark.parametrize("inflow", [None, pytest.param(swaying, marks=pytest.mark.slow)])
def test_a_penalty_of_any_size(penalty, inflow):
    problem = flow(4, inflow=inflow, penalty=penalty)
    solution, wanted = solved(problem, 1e-3), by_null_space(flow(4, inflow=inflow), TIMES)
    if not inflow:  # the penalty sets the mean
        _, _, p = spaces(4)
        weights = p.test @ np.ones(p.x.shape[1])
        wanted[:, p.unknowns] -= (wanted @ weights)[:, None]
    assert max(errors(problem, solution, wanted)) < 1e-3 + 30 * penalty
    assert not report(solution)["full_steps"]


@pytest.mark.slow
def test_a_flow_needs_no_package_that_pivots(monkeypatch):
    for module in ("solvers", "saddle"):
        monkeypatch.setattr(f"spin_hpc.matrices.{module}.has_suitesparse", lambda: False)
    problem = flow(12, inflow=swaying, t_end=0.3)
    wanted = by_null_space(problem, [0.3])
    assert max(errors(problem, solved(problem, 1e-3), wanted, [0.3])) < 1e-3


@pytest.mark.parametrize("penalty", [1e-15, 1e-20])
def test_a_penalty_that_leaves_the_pressures_constant_to_round_off_is_warned_of(penalty):
    with pytest.warns(SpinWarning, match="penalty on pressure is so small"):
        Rom(flow(3, penalty=penalty)).close()


@pytest.mark.parallel(1, slow=[2])
def test_a_pressure_is_pinned_only_if_its_rows_sum_to_zero():
    """Neither added block feels a constant. But with the drift, no row follows from the others."""
    problem, (_, _, p) = flow(3), spaces(3)
    smoothing = sum(p.test_grad[i] @ p.grad[i] for i in (0, 1))
    smoothed = solved(problem.replace(linear=problem.linear + 1e-3 * smoothing), 1e-3)
    assert smoothed.state()["pressure"][0] == pytest.approx(0, abs=1e-10)
    with pytest.raises(SpinError, match="singular"):
        solved(problem.replace(linear=problem.linear + 0.1 * p.test @ p.grad[0]), 1e-3)


@pytest.mark.slow
@pytest.mark.parallel(1, 2)
def test_a_flow_that_recurs_needs_no_more_solves_than_its_checks():
    problem = flow(4, nu=0.05, lid=lambda t: start(t) * np.sin(4 * t), t_end=60)
    short, long = solved(problem.replace(t_end=20), 1e-3), solved(problem, 1e-3)
    wanted = by_null_space(problem, [6.0 + 0.5 * np.pi * 3])
    assert (
        gap(long.state(6.0 + 0.5 * np.pi * 34)["velocity"], wanted[0][problem.fields["velocity"]])
        < 1e-3
    )
    further = report(long)["reduced_steps"] - report(short)["reduced_steps"]
    assert long.linear_solves - short.linear_solves < 2 * further  # a checked step takes about four


def test_a_pulse_between_two_checks_is_not_missed():
    def lid(t):
        return start(t) * (1 + 0.1 * np.sin(5 * t)) + 4 * np.exp(-(((t - 14) / 0.2) ** 2))

    problem, times = flow(3, nu=0.05, lid=lid, t_end=16), [13.0, 14.2, 15.0]
    assert max(errors(problem, solved(problem, 1e-3), by_null_space(problem, times), times)) < 2e-3


@pytest.mark.parallel(1, slow=[2])
def test_a_lid_that_jumps_and_the_same_in_a_control_loop():
    problem = flow(3, lid=lambda t: 1.0 if t < 1 else -0.5)
    found = reports(problem, "reference", "spin", tol=1e-3)["spin"]
    assert found["mean_error"] < 1e-3 and not found["full_steps"]
    steered = flow(3, lid=lambda t, speed: speed, parameters={"speed": 1.0}, dt=0.25)
    weights = np.cos(np.arange(problem.mass.shape[0]))
    weights[problem.fields["pressure"]] = 0
    with Rom(steered.replace(outputs=weights), tol=1e-3) as rom:
        for _ in range(4):
            rom.step()
        rom.set(speed=-0.5)
        for _ in range(4):
            rom.step()
        last = rom.outputs()["y1"]
    wanted = solved(problem, 1e-5).state(2.0)["velocity"]
    assert last == pytest.approx(np.sum(wanted * np.cos(problem.fields["velocity"])), rel=1e-3)


@pytest.mark.parallel(1, slow=[2])
def test_closed_walls_with_a_net_inflow_are_refused():
    problem = flow(3)
    (walls, _), (lid, _) = problem.prescribed
    leaking = problem.replace(prescribed=[(walls, 0.0), (lid + 1, lambda t: max(t - 1, 0))])
    with pytest.raises(SpinError, match="pressure has a free constant.* at t = 1"):
        solved(leaking)


@pytest.mark.parallel(1, slow=[2])
def test_a_run_from_rest_through_the_round_off_of_its_inflow():
    problem = flow(
        3, inflow=lambda t, y: (1 - np.exp(-16 * t * t)) * y * (1 - y), t_end=15, dt=0.005
    )
    found = reports(problem.replace(steps=40), "reference", "fom", tol=1e-7)
    assert found["reference"]["status"] == "ok" and found["fom"]["mean_error"] < 1e-4


@pytest.mark.parallel(1, slow=[2])
@pytest.mark.parametrize(
    "way", ["large", "asked", pytest.param("by fields", marks=pytest.mark.slow)]
)
def test_fieldsplit_has_the_names_of_the_fields(way, monkeypatch):
    options, seen = {"pc_type": "fieldsplit", "fieldsplit_velocity_pc_type": "jacobi"}, []
    problem = flow(4, inflow=swaying, t_end=1.0)
    if way == "large":
        options = {}
        monkeypatch.setattr("spin_hpc.matrices.solvers.Traits.factors_fit", False)
    if way == "by fields":
        problem = flow(4, inflow=swaying, t_end=1.0, penalty=1e-2)
        options |= {"pc_fieldsplit_type": "multiplicative", "ksp_gmres_restart": 300}

    def close(solver, close=Solver.close):
        parts = solver._ksp.getPC().getFieldSplitSubKSP()
        seen.extend((one.getOptionsPrefix(), one.getPC().getType()) for one in parts)
        close(solver)

    monkeypatch.setattr(Solver, "close", close)
    with default_options(FOM, options):
        found = reports(problem, "fom", "spin", tol=1e-4)
        solution = solved(problem, 1e-3)
    assert [one[0] for one in seen[:2]] == ["fom_fieldsplit_velocity_", "fom_fieldsplit_pressure_"]
    assert (seen[0][1] == "jacobi") == bool(options) and not PETSc.Options(FOM).getAll()
    wanted = by_null_space(flow(4, inflow=swaying), [1.0])
    assert errors(problem, solution, wanted, [1.0])[0] < (0.05 if way == "by fields" else 1e-3)
    assert found["fom"]["status"] == found["spin"]["status"] == "ok"


def test_a_stored_checkpoint_of_a_flow_goes_on(folder):
    for kind in ("checkpoint", "result"):
        shutil.copy(DATA / f"format3_flow_{kind}.h5", folder)
    problem = flow(3, inflow=swaying, steps=20).replace(mesh=spaces(3)[0].mesh)
    assert main(problem, ["--restart", "format3_flow_checkpoint.h5"]) == 0
    (wanted,) = by_null_space(problem, [2.0])
    with Result("format3_flow_result.h5") as result:
        assert gap(result.state("spin")["velocity"], wanted[problem.fields["velocity"]]) < 1e-3
    assert cli("export format3_flow_result.h5 --step 1 --to first.vtu") == 0


@pytest.mark.parallel(1, slow=[2])
def test_a_restart_and_an_earlier_basis(folder, monkeypatch):
    problem, calls = flow(4, inflow=swaying), iter(range(999))
    with monkeypatch.context() as patch:
        patch.setattr(Stopper, "reason", lambda *_: "a test" * (next(calls) == 5))
        assert (
            main(problem, ["--models", "spin", "--output", "out.h5", "--checkpoint", "run.ck"]) == 3
        )
    assert main(problem, ["--restart", "run.ck"]) == 0
    wanted = by_null_space(problem, TIMES)
    with Result("out.h5") as result:
        assert not result.summary["models"]["spin"]["full_steps"]
        for step, row in zip((15, 50, 100), wanted):
            for name, values in result.state("spin", step).items():
                assert gap(values, row[problem.fields[name]]) < 3e-4
    cold, warm = solved(problem), solved(problem, basis="out.h5")
    assert max(errors(problem, warm, wanted)) < 3e-4 and warm.linear_solves < cold.linear_solves


@pytest.mark.parallel(1, slow=[2])
def test_a_study_of_the_viscosity_keeps_its_basis_also_in_a_file(folder):
    problem = flow(4, nu=lambda Re: 1 / Re, parameters={"Re": 50})
    with Study(problem, 1e-3, progress=False) as study:
        for number in (40, 60, 50):
            study.solve(Re=number)
        study.save("study.h5")
    with Study.load("study.h5", problem) as study:
        solution = study.solve(Re=45)
        assert max(errors(problem, solution, by_null_space(flow(4, nu=1 / 45), TIMES))) < 2e-3
    assert solution.linear_solves < 0.7 * solved(problem.replace(Re=45), 1e-3).linear_solves


@pytest.mark.slow
def test_a_term_of_higher_degree_with_a_penalty_goes_by_samples():
    problem = flow(8, nu=0.01, penalty=1e-6, t_end=5)
    drag = Term(problem.terms[0].gathers[0], lambda g, t: -(g**3), problem.terms[0].scatter)
    found = reports(problem.replace(terms=[*problem.terms, drag]), "reference", "spin", tol=1e-5)
    assert found["spin"]["mean_error"] < 1e-4


@pytest.mark.slow
def test_the_centre_line_of_the_cavity_is_that_of_ghia_ghia_and_shin():
    heights = [0.0547, 0.0625, 0.0703, 0.1016, 0.1719, 0.2813, 0.4531, 0.5, 0.6172, 0.7344]
    heights += [0.8516, 0.9531, 0.9609, 0.9688, 0.9766]
    table = [-0.03717, -0.04192, -0.04775, -0.06434, -0.10150, -0.15662, -0.21090, -0.20581]
    table += [-0.13641, 0.00332, 0.23151, 0.68717, 0.73722, 0.78871, 0.84123]
    solution = solved(flow(32, nu=0.01, t_end=30), 1e-3)
    scalar = skfem.Basis(spaces(32)[0].mesh, skfem.ElementTriP2())
    found = scalar.probes(np.array([[0.5] * 15, heights])) @ solution.state(30)["velocity"][:, 0]
    print("largest gap", abs(found - table).max())
    assert found == pytest.approx(table, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("tol", [1e-2, 1e-6, 1e-8])
def test_the_estimate_holds_at_any_tolerance(tol):
    problem, times = flow(5, nu=0.005, inflow=swaying), np.linspace(0.2, 2, 10)
    solution, numbers = solved(problem, tol), problem.fields["velocity"]
    found = [
        gap(solution.state(t)["velocity"], row[numbers])
        for t, row in zip(times, by_null_space(problem, times))
    ]
    assert np.mean(found) < min(tol, 3 * solution.estimated_error + 2e-9)


@pytest.mark.slow
@pytest.mark.parallel(1, 2)
def test_two_components_as_fields_and_a_pressure_in_other_units():
    problem = flow(5, inflow=swaying)
    numbers, bound = problem.fields["velocity"], problem.fields["pressure"]
    units = sp.diags(np.where(np.isin(np.arange(problem.mass.shape[0]), bound), 1e-6, 1))
    fields = {"u": numbers[:, 0], "v": numbers[:, 1], "p": bound}
    split = problem.replace(fields=fields, linear=problem.linear @ units)
    solution, wanted = solved(split), by_null_space(problem, TIMES) / units.diagonal()
    assert max(errors(split, solution, wanted)) < 3e-4 and report(solution)["largest_rank"] > 32


@pytest.mark.slow
@pytest.mark.parallel(1, 2)
def test_a_cube_by_factors_and_by_the_schur_complement(monkeypatch):
    mesh = skfem.MeshTet.init_tensor(*[np.linspace(0, 1, 5)] * 3)
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTetP2()) * skfem.ElementTetP1())
    (u, p), axes = quadrature(basis), range(3)
    places = basis.doflocs[:, u.unknowns[:, 0]]
    is_wall = places % 1 == 0
    divergence = sum(p.test @ u.grad[i][i] for i in axes)
    viscous = -sum(u.test_grad[i][j] @ u.grad[i][j] for i in axes for j in axes)
    problem = MatrixProblem(
        mass=sum(u.test[i] @ u.value[i] for i in axes),
        linear=0.02 * viscous + divergence + divergence.T,
        terms=[
            Term(
                (*u.value, *u.grad[i]), lambda g, t: -sum(g[j] * g[3 + j] for j in axes), u.test[i]
            )
            for i in axes
        ],
        fields={"velocity": u.unknowns, "pressure": p.unknowns},
        prescribed=[
            (u.unknowns[is_wall.any(axis=0)], 0.0),
            (u.unknowns[(places[2] == 1) & ~is_wall[:2].any(axis=0), 0], start),
        ],
        initial=0.0,
        t_end=2,
    )
    direct = reports(problem, "reference", "spin", tol=1e-3)["spin"]
    monkeypatch.setattr("spin_hpc.matrices.solvers.Traits.factors_fit", False)
    found = reports(problem, "fom", "spin", tol=1e-4)["spin"]
    assert direct["mean_error"] < 1e-3 and found["mean_error"] < 2e-3
    assert not direct["full_steps"] and not found["full_steps"]
