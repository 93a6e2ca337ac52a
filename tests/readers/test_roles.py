"""Which matrix is which: found by its name, or asked about, and never passed over."""

from pathlib import Path

import formats
import numpy as np
import pytest
import scipy.sparse as sp
from formats import dense, read, write

from spin_hpc import InputError
from spin_hpc.readers.assignment import assign

N = 7
E, A = sp.diags([0.5, 2, 0.5], [-1, 0, 1], (N, N)), sp.diags([1.0, -2, 1], [-1, 0, 1], (N, N))
E, A, B, C = E.tocsc(), A.tocsc(), np.eye(N)[:, [2, 4]], np.eye(N)[[3, 5, 6]]
D, V, ZERO = np.ones((3, 2)), np.linspace(1, 2, N)[:, None], sp.csc_matrix((N, N))
PORTS = {"B": B, "C": C}
INVERSE = np.linalg.inv(dense(E))


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def roles(source, **chosen):
    found = assign(source, chosen).sources.items()
    return {role: place.rpartition(":" if ":" in place else "/")[2] for role, place in found}


@pytest.mark.parametrize("form", ["matlab 5", "market"])
@pytest.mark.parametrize(
    ("named", "wanted"),
    [
        ({"Mc": E, "MA": A, "MB": B, "C": C, "D": D, "x0": V}, "MA Mc MB C D x0"),
        ({"Mc": E, "MA": A, "MB": B, "A": INVERSE @ A, "B": INVERSE @ B}, "MA Mc MB"),
        ({"Mc": E, "MA": A, "A": INVERSE @ A, "B": INVERSE @ B}, "A B"),
        ({"Kc": -A, "Dc": E, "Ec": ZERO, "Lc": V, "Null": sp.eye(N)}, "Kc Dc Lc"),
        ({"STIFF": -A, "DAMP": E, "MASS": ZERO, "RHS": V}, "STIFF DAMP RHS"),
        ({"job_STIF1": -A, "job_DMPV1": E, "job_LOAD1": V}, "job_STIF1 job_DMPV1 job_LOAD1"),
        ({"E": E, "K": -A, **PORTS}, "K E B C"),
        ({"A_matrix": A, "mass_matrix": E, "Bmat": B}, "A_matrix mass_matrix Bmat"),
        ({"E": np.array([[2e11]]), "M": E, "A": A}, "A M"),
        ({"E": E, "M": E, "A": A, "D": np.array([[0.1]]), **PORTS}, "A E B C"),
        ({"A": A, "S": E, "R1": E, "hsv": V, "x": V, "nodes": B, **PORTS}, "A B C"),
        ({"e": E, "a": A, "c": np.array([[4.2]])}, "a e"),
    ],
)
def test_the_names_of_exports(named, wanted, form):
    found = roles(write(named, form)[0])
    assert [name.removesuffix(".mtx") for name in found.values()] == wanted.split()


@pytest.mark.parametrize("form", ["matlab 5", "market"])
@pytest.mark.parametrize(
    ("named", "words", "settled"),
    [
        ({"A": A, "W": E}, "W.* could be that: say --mass W.* else --mass 1", {"mass": "W"}),
        ({"A": A, "lumped": V, **PORTS}, "lumped.* say --mass", {"mass": "lumped"}),
        ({"A": A, "E": E, "M": 2 * E}, "both E.* and M.* its mass: .* --mass", {"mass": "M"}),
        ({"A": A, "E": np.array([[2e11]]), "W": E}, "E.* may not be the mass", {"mass": "W"}),
        ({"A": A, "E": ZERO, "D": E}, "both E.* and D", {"mass": "D"}),
        ({"A": A, "K": A, "E": E, **PORTS}, "both A.* and K.* matrix A", {"linear": "K"}),
        ({"Mc": E, "A": A}, "Mc.* may not be the mass", {"mass": "Mc"}),
        ({"E": np.array([[2e11]]), "A": A}, "E.* may not be the mass", {"mass": "E"}),
        ({"C": V, "K": -A}, "say --mass C", {"mass": "C"}),
        ({"M": E, "K": -A}, "vibrating .* say --mass M", {"mass": "M"}),
        ({"E": E, "K": A}, "diagonal is negative: say --linear K", {"linear": "K"}),
        ({"C": E, "K": -A}, "C.* could be that: say --mass C", {"mass": "C"}),
        ({"E": E, "A": A, "G": B}, "loads .* G.* --loads none", {"loads": "G"}),
        ({"E": E, "A": A, "B": B, "H": C}, "outputs .* H", {"outputs": "H"}),
        ({"E": E, "A": A, "J": D, **PORTS}, "feedthrough .* J", {"feedthrough": "J"}),
        (
            {"E": E, "A": A, "F": V, **PORTS},
            "both [BF].* its loads",
            {"loads": "B", "initial": "0"},
        ),
        ({"E": E, "A1": A, "A2": A}, "no matrix A: name one with --linear", {"linear": "A2"}),
    ],
)
def test_a_doubt_is_an_error_that_a_flag_settles(named, words, settled, form):
    source = write(named, form)[0]
    with pytest.raises(InputError, match=words):
        assign(source, {})
    role, name = next(iter(settled.items()))
    assert read(source, **settled)[role] == pytest.approx(dense(named[name]))


@pytest.mark.parametrize("names", ["Ec Dc Kc", "M damping K", "M C K", "MASS DAMP STIFF"])
def test_an_inertia_and_a_damping_make_a_vibration_unless_a_flag_gives_the_mass(names):
    mass, damping, stiffness = names.split()
    source = write({mass: 2 * E, damping: E, stiffness: -A}, "matlab 5")[0]
    assert roles(source) == {"mass": mass, "damping": damping, "stiffness": stiffness}
    assert roles(source, mass=damping, outputs="none") == {"mass": damping, "stiffness": stiffness}


def test_structs_are_not_mixed():
    Path("two.mat").write_bytes(formats.matlab({"s1": {"A": A}, "s2": {"A": 2 * A, "E": E}}))
    assert roles("two.mat", linear="s1.A") == {"linear": "s1.A"}
    Path("steps.mat").write_bytes(formats.matlab({"sys": {"A": A, "Ts": 0.1}}))
    with pytest.raises(InputError, match="discrete model"):
        assign("steps.mat", {})


def test_parts_of_a_mass_and_a_first_temperature_are_not_passed_over():
    parts = {"E_i": np.arange(19), "E_j": np.arange(19), "E_v": np.ones(19)}
    for more, words in ((parts, "E_i, E_j, E_v could be that"), ({"T0": 293}, "model.npz:T0")):
        Path("model.npz").write_bytes(formats.npz(A=dense(A), **more))
        with pytest.raises(InputError, match=words):
            assign("model.npz", {})


def test_a_state_under_another_name():
    source = write({"E": E, "A": A, "Tstart": V, **PORTS}, "matlab 5")[0]
    with pytest.raises(InputError, match="say --initial model.mat:Tstart if so"):
        assign(source, {})
    assert assign(source, {"initial": "0"}).unused == ["Tstart"]
    assert not assign(source, {"initial": "model.mat:Tstart"}).unused


@pytest.mark.parametrize("name", ["E.op4", "E.mtx.zst", "mass.full", "E.mtx.bak", "W.mtx"])
def test_a_mass_that_cannot_be_read_is_not_taken_for_one(name):
    write({"A": A, **PORTS}, "market")
    Path("model", name).write_bytes(bytes(range(256)))
    with pytest.raises(InputError, match=name):
        read("model")
    assert "mass" not in read("model", mass="1")


def test_a_folder_s_other_files_do_no_harm():
    write({"E": E, "A": A, **PORTS}, "market")
    write({"E": E}, "market", ".gz")
    others = {"README": "Steel, 7 nodes\n", "C.names": "a\nb\nc\n", "load_model.m": "x = 1;\n"}
    others |= {"y.csv": "t,spin_y1\n" + "0,1\n" * N, "inputs.txt": "0 1\n5 1\n", "._E.mtx": "\0"}
    for name, text in others.items():
        Path("model", name).write_text(text)
    assert list(roles("model").values()) == ["A.mtx", "E.mtx", "B.mtx", "C.mtx"]


def test_one_matrix_does_not_pass_over_its_kin():
    write({"A": A}, "market", is_stem=True)
    assert list(read("model.A.mtx")) == ["linear"]
    write({"E": E}, "market", is_stem=True)
    with pytest.raises(InputError, match="model.E.mtx could be that"):
        read("model.A.mtx")
    for own, other in (("rail.mtx", "rail_E.mtx"), ("A_7.mtx", "E_7.mtx")):
        Path(own).write_bytes(formats.market(A)), Path(other).write_bytes(formats.market(E))
        with pytest.raises(InputError, match=f"{other} could be that"):
            read(own)
    assert read("model.A.mtx", mass="model.E.mtx")["mass"] == pytest.approx(dense(E))


def test_row_numbers_are_no_load():
    write({"E": E, "A": A}, "market")
    rows = "".join(f"{at},{one},{other}\n" for at, (one, other) in enumerate(B))
    Path("model/B.csv").write_text(rows)
    with pytest.raises(InputError, match="rows' numbers"):
        read("model")
    Path("model/B.csv").write_text("row,col,value\n" + rows)
    with pytest.raises(InputError, match="list entries by number"):
        read("model")
    Path("model/B.csv").write_bytes(b"0,1\n" + formats.table(B))
    assert read("model")["loads"] == pytest.approx(B)
    for header in (",0,1\n", "node,heater,pump\n"):
        Path("model/B.csv").write_text(header + rows)
        assert read("model")["loads"] == pytest.approx(B)
