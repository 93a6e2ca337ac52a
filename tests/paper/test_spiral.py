"""Every matrix and number of the paper's spiral appendices, to the digits printed there."""

import json

import numpy as np
import pytest
from support import cli, cli_json

from spin_hpc.paper.spiral import Spiral, exact, exact_map

S = Spiral()
OUT, IN = S.cores["baseline"], S.cores["spin"]
VALUES = {
    "G": (exact_map()[0], [[0.93937271, -0.34289781, 0], [0.34289781, 0.93937271, 0], [0, 0, 1]]),
    "c": (exact_map()[1], [0, 0, 0.14]),
    "sigma_0": (S.sigma_initial, [2.91533718, 0.25061752]),
    "sigma_in": (S.sigma_preconditioned, [2.47602980, 0.03093119]),
    "q_corr": (S.correction, [1.29594031, -0.62913467, 2.13998855]),
    "r": (S.residual, [-0.01029214, 0.36809432, 0.19571200]),
    "rho": ([S.rho, S.rho**2], [0.41701624, 0.17390255]),
    "K_out": (
        abs(OUT.core),
        [[2.91533718, 0, 2.06367875], [0, 0.25061752, 1.49068781], [0, 0, 0.41701624]],
    ),
    "K_in": (
        abs(IN.core),
        [[2.47602980, 0, 2.52698551], [0, 0.03093119, 0.30864925], [0, 0, 0.41701624]],
    ),
    "u_out": (abs(OUT.rotation[:, 1]), [0.27395794, 0.92887308, 0.24928267]),
    "u_in": (abs(IN.rotation[:, 1]), [0.10526228, 0.59441607, 0.79723860]),
    "lambda": (
        [S.summary()["updates"][m]["weakest_eigenvalue"] for m in S.cores],
        [1.44819350, 0.04743386],
    ),
    "greedy": (S.outcomes["greedy"].measures()["correction_error"], 1.49068781),
    "slot": (S.outcomes["optimal_slot"].measures()["alignment"], 0.26940447),
}
BASES = {
    "initial": (
        S.basis,
        [[-0.08645625, 0.99594990], [-0.46958378, -0.01888989], [0.87864463, 0.08790323]],
    ),
    "preconditioned": (
        S.preconditioned,
        [[-0.40529412, -0.91385314], [0.42031170, -0.21024705], [-0.81183419, 0.34737389]],
    ),
    "baseline": (
        S.outcomes["baseline"].basis,
        [[0.17789643, -0.94264402], [-0.39173043, -0.33113817], [0.90271819, 0.04206862]],
    ),
    "spin": (
        S.outcomes["spin"].basis,
        [[-0.45818482, 0.48087061], [0.33012848, 0.87292840], [-0.82527684, 0.08221594]],
    ),
}
TABLE = {  # capture, plane angle, slot angle, alignment; correction error and half its last digit
    "baseline": (0.260, 15.06, 21.74, 0.249, 1.02e-2, 5e-5),
    "spin": (0.802, 53.29, 53.53, 0.797, 8.84e-4, 5e-7),
    "interpolation": (0.162, 9.30, 5.43, 0.132, 0, 1e-14),
    "greedy": (1.000, 90.00, 90.00, 1.000, 1.491, 5e-4),
    "optimal_slot": (0.269, 15.63, 15.63, 0.269, 0, 1e-14),
}


@pytest.mark.parametrize("name", VALUES)
def test_numbers(name):
    found, printed = VALUES[name]
    assert np.array(found) == pytest.approx(np.array(printed), abs=5e-9)


@pytest.mark.parametrize("name", BASES)
def test_bases_up_to_sign(name):
    found, printed = BASES[name]
    assert found * np.sign(np.sum(found * printed, axis=0)) == pytest.approx(
        np.array(printed), abs=5e-9
    )


def test_the_map_is_the_exact_flow():
    matrix, shift = exact_map()
    assert matrix @ exact(7) + shift == pytest.approx(exact(8))


def test_the_driver_gives_both_tables_and_the_figures(folder):
    updates = cli_json("spiral --plot figures")["updates"]
    for name, (*printed, error, margin) in TABLE.items():
        found = updates[name]
        digits = {"capture": 3, "plane_angle": 2, "slot_angle": 2, "alignment": 3}
        assert [round(found[key], n) for key, n in digits.items()] == printed
        assert found["correction_error"] == pytest.approx(error, abs=margin)
    assert [round(updates[name]["eta"], 2) for name in ("baseline", "spin")] == [0.12, 3.67]
    assert len(list(folder.glob("figures/spiral_*.png"))) == 4


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_the_whole_paper_in_short(folder):
    assert cli("paper out --quick") == 0
    assert "| burgers: error of static | 0.373 | 0.373 |" in (folder / "out/table.md").read_text(
        "utf-8"
    )
    assert len(json.loads((folder / "out/paper.json").read_text())["runs"]["burgers factors"]) == 4
    for kind in (
        "profiles",
        "error",
        "space_time",
        "diagnostics",
        "map",
        "sweep_initial",
        "final_profiles",
    ):
        assert len(list(folder.glob(f"out/[bf]*_{kind}.png"))) >= 2
