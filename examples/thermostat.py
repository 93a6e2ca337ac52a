"""A hot plate of aluminium under a thermostat, and then under a PID controller.

    ρ c ∂T/∂t = k ΔT + heater,    -k ∂T/∂n = 25 T on all faces,    T in kelvin above the air

    mpiexec -n 2 python examples/thermostat.py [CELLS]

Each loop runs on the finite-element model, and again on a small state-space model of it, as a
controller's designer would take it away. That takes ten seconds, and writes thermostat.png,
bode.png and hot_plate.mat.
"""

import sys

import numpy as np
import skfem
from matplotlib.figure import Figure
from mpi4py import MPI
from skfem.models import laplace, mass

from spin_hpc import MatrixProblem, Rom, reduce

cells = int(sys.argv[1]) if len(sys.argv) > 1 else 4  # through the plate's 2 cm
axes = (np.linspace(0, 0.02 * n, n * cells + 1) for n in (10, 5, 1))
inside = skfem.Basis(skfem.MeshTet.init_tensor(*axes), skfem.ElementTetP1())
M, (x, y, z) = mass.assemble(inside), inside.doflocs
cartridge = M @ np.exp(-((x - 0.04) ** 2 + (z - 0.01) ** 2) / 0.005**2)

plate = MatrixProblem(
    name="hot plate",
    mass=2.4e6 * M,
    linear=-200 * laplace.assemble(inside) - 25 * mass.assemble(inside.boundary()),
    loads={"heater": cartridge / cartridge.sum()},
    signal=lambda t, watts: watts,
    parameters={"watts": 0.0},
    outputs={"sensor": inside.probes(np.array([[0.15], [0.05], [0.02]]))},
    initial=0.0,
    t_end=1500,
    steps=750,
)
WANTED, MOST = 60.0, 400.0  # K, W


def thermostat():
    watts = MOST
    while True:
        sensor = yield watts
        watts = MOST if sensor < WANTED - 1 else 0.0 if sensor > WANTED + 1 else watts


def pid(gain=30.0, reset=120.0, rate=10.0):
    watts, total, last = MOST, 0.0, 0.0
    while True:
        sensor = yield watts
        total += (WANTED - sensor) * plate.dt * (0 < watts < MOST)  # no wind-up at the limits
        slope, last = (sensor - last) / plate.dt, sensor
        watts = np.clip(gain * (WANTED - sensor + total / reset - rate * slope), 0, MOST)


def on_the_mesh(controller):
    readings, watts = [0.0], next(controller)
    with Rom(plate, tol=1e-4) as rom:  # model="fom" would check it
        for _ in range(plate.steps):
            rom.set(watts=watts)
            rom.step()
            readings.append(rom.outputs()["sensor"])
            watts = controller.send(readings[-1])
    return np.array(readings)


def on_the_small_model(controller, small):
    sampled = small.to_scipy().to_discrete(plate.dt)  # from here on, nothing needs spin_hpc
    readings, watts, state = [0.0], next(controller), np.zeros(len(sampled.A))
    for _ in range(plate.steps):
        state = sampled.A @ state + sampled.B @ [watts]
        readings.append((sampled.C @ state + sampled.D @ [watts])[0])
        watts = controller.send(readings[-1])
    return np.array(readings)


small = reduce(plate, tol=1e-5, band=(0, 3))
small.save("hot_plate.mat", overwrite=True)
small.plot(".")
runs = {
    one.__name__: (on_the_mesh(one()), on_the_small_model(one(), small))
    for one in (thermostat, pid)
}

if MPI.COMM_WORLD.rank == 0:
    print(small)
    figure, minutes = Figure((6, 3.2), layout="constrained"), np.linspace(0, 25, plate.steps + 1)
    panel = figure.subplots()
    for name, (whole, exported) in runs.items():
        print(f"{name}: the two loops differ by {abs(whole - exported).max():.1e} K at most")
        (curve,) = panel.plot(minutes, whole, label=f"{name}, {inside.N:,} unknowns")
        marks = {"color": curve.get_color(), "fillstyle": "none", "markersize": 4}
        panel.plot(
            minutes[::15], exported[::15], "o", label=f"{name}, order {small.order}", **marks
        )
    panel.set(xlabel="minutes", ylabel="sensor (K above the air)")
    panel.legend()
    figure.savefig("thermostat.png", dpi=110)
