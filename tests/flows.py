"""Incompressible flows in the unit square, and a solution of each that shares no code with ours."""

import numpy as np
import scipy.integrate
import scipy.linalg
import skfem

from spin_hpc import MatrixProblem, Term, quadrature

AXES = (0, 1)


def spaces(cells, mesh=None):
    mesh = mesh or skfem.MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)
    element = skfem.ElementVector(skfem.ElementTriP2()) * skfem.ElementTriP1()
    basis = skfem.Basis(mesh, element, intorder=4)
    return basis, *quadrature(basis)


def start(t):
    return 1 - np.exp(-4 * t * t)


def flow(cells, nu=0.02, lid=start, inflow=None, convects=True, penalty=0.0, mesh=None, **more):
    """A lid drives a closed cavity. With an `inflow` of the time and y, the right wall is open."""
    basis, u, p = spaces(cells, mesh)
    x, y = basis.doflocs[:, u.unknowns[:, 0]]
    is_wall = (x == 0) | (y == 0) | (y == 1) | ((x == 1) & (inflow is None))
    is_lid, is_inlet = (y == 1) & (x > 0) & (x < 1), x == 0
    driven = (u.unknowns[is_lid, 0], lid)
    if inflow:
        driven = (u.unknowns[is_inlet, 0], lambda t: inflow(t, y[is_inlet]))
    divergence = sum(p.test @ u.grad[i][i] for i in AXES)
    viscous = -sum(u.test_grad[i][j] @ u.grad[i][j] for i in AXES for j in AXES)
    terms = [
        Term((*u.value, *u.grad[i]), lambda g, t: -g[0] * g[2] - g[1] * g[3], u.test[i])
        for i in AXES
    ]
    rest = divergence + divergence.T + penalty * p.test @ p.value
    arguments = {
        "mass": sum(u.test[i] @ u.value[i] for i in AXES),
        "linear": [rest, (viscous, nu)] if callable(nu) else nu * viscous + rest,
        "terms": terms * convects,
        "fields": {"velocity": u.unknowns, "pressure": p.unknowns},
        "prescribed": [(u.unknowns[is_wall], 0.0), driven],
        "initial": 0.0,
        "t_end": 2.0,
    }
    return MatrixProblem(**arguments | more)


def by_null_space(problem, times, dt=None):
    """[time, unknown]: SciPy on the divergence-free velocities, or backward Euler with this dt.

    The prescribed values must be smooth. The pressure is 0 at its first unknown if the walls are
    closed.
    """
    mass, linear = problem.mass.toarray(), problem.linear.toarray()
    bound = np.ravel(problem.fields["pressure"])
    held = np.unique(np.concatenate([np.ravel(where) for where, _ in problem.prescribed]))
    free = np.setdiff1d(np.ravel(problem.fields["velocity"]), held)
    rows, forces = linear[bound], linear[np.ix_(free, bound)]
    modes = np.eye(len(mass))[:, free] @ scipy.linalg.null_space(rows[:, free], 1e-10)
    inverse, small = np.linalg.pinv(rows[:, free], 1e-10), np.linalg.inv(modes.T @ mass @ modes)
    is_closed = abs(forces.sum(axis=1)).max() < 1e-10

    def lifting(t):
        values = np.zeros(len(mass))
        for where, value in problem.prescribed:
            values[where] = value(t) if callable(value) else value
        values[free] = -inverse @ (rows @ values)
        return values

    def force(values, t):
        terms = (
            one.scatter @ one.function([g @ values for g in one.gathers], t)
            for one in problem.terms
        )
        return linear @ values + sum(terms)

    def rate(t, a):
        """Of the coordinates, and of all velocities."""
        lifted = (lifting(t + 1e-5) - lifting(t - 1e-5)) / 2e-5
        own = small @ (modes.T @ (force(lifting(t) + modes @ a, t) - mass @ lifted))
        return own, lifted + modes @ own

    def whole(t, a, change):
        values = lifting(t) + modes @ a
        rests = (mass @ change - force(values, t))[free]
        pressure = np.linalg.lstsq(forces, rests, rcond=1e-10)[0]
        values[bound] = pressure - is_closed * pressure[0]
        return values

    first = -small @ (modes.T @ mass @ lifting(0.0))
    if dt is None:
        found = scipy.integrate.solve_ivp(
            lambda t, a: rate(t, a)[0],
            (0, times[-1]),
            first,
            "DOP853",
            times,
            rtol=1e-9,
            atol=1e-12,
        )
        return np.array([whole(t, a, rate(t, a)[1]) for t, a in zip(times, found.y.T)])
    states, a, before = {}, first, lifting(0.0) + modes @ first
    chord = np.linalg.inv(modes.T @ (mass - dt * linear) @ modes)
    for step in range(1, round(times[-1] / dt) + 1):
        t, update = step * dt, np.ones(1)
        while abs(update).max() > 1e-12:
            values = lifting(t) + modes @ a
            a = a + (
                update := chord @ (modes.T @ (dt * force(values, t) - mass @ (values - before)))
            )
        states[step], before = whole(t, a, (values - before) / dt), values
    return np.array([states[round(t / dt)] for t in times])
