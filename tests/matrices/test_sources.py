"""Matrices and tables as people save them, and what is refused by name."""

import gzip
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from rod import LOADS, MASS, MIDDLE, OUTPUTS, SCATTER, STIFFNESS, X, rod
from support import cli, cli_json

from spin_hpc import InputError, ProblemError, Rom, Term
from spin_hpc.equations.tables import sharp_times

A = -0.1 * STIFFNESS
NAMED = {"E": MASS, "A": A, "B": LOADS, "C": OUTPUTS}
FLAGS = "--t-end 1 --steps 2 --scheme beuler --inputs 2,0.5 --initial 1 --models fom"


def expected():
    state = np.ones(len(X))
    for _ in range(2):
        state = np.linalg.solve((MASS - A / 2).toarray(), MASS @ state + LOADS @ [1, 0.25])
    return OUTPUTS @ state


def as_mat(matrix, comm, kind="aij"):
    from spin_hpc.runtime.petsc import PETSc

    matrix = scipy.sparse.csr_matrix(matrix)
    first, last = (np.linspace(0, 1, comm.size + 1) ** 2 * matrix.shape[0]).astype(int)[
        comm.rank :
    ][:2]
    rows = matrix[first:last].sorted_indices()
    columns = last - first if matrix.shape[0] == matrix.shape[1] else None
    sizes = (last - first, matrix.shape[0]), (columns, matrix.shape[1])
    mat = PETSc.Mat().createAIJ(sizes, csr=(rows.indptr, rows.indices, rows.data), comm=comm)
    mat.setOption(PETSc.Mat.Option.SYMMETRIC, kind == "sbaij")
    return mat.convert(kind)


def matlab_7_3(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["B"], file["C"] = LOADS.T, OUTPUTS.T
        for name in "EA":
            group, columns = file.create_group(name), NAMED[name].tocsc()
            group.attrs["MATLAB_sparse"] = np.uint64(len(X))
            group["data"], group["ir"] = columns.data, columns.indices.astype(np.uint64)
            group["jc"] = columns.indptr.astype(np.uint64)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def market(stem):
    for name, matrix in NAMED.items():
        symmetry = "symmetric" if name in "EA" else "general"
        with open(f"{stem}.{name}", "wb") as file:
            scipy.io.mmwrite(file, matrix, precision=17, symmetry=symmetry)
    text = Path(f"{stem}.A").read_text().replace("e-", "D-").replace("\n", "\r\n")
    Path(f"{stem}.A").write_bytes(gzip.compress(text.encode("utf-8-sig")))


def folder_of_npz(name):
    Path(name).mkdir()
    for letter in "EA":
        scipy.sparse.save_npz(f"{name}/{letter}.npz", NAMED[letter].tocoo())
    np.save(f"{name}/B.npy", LOADS)
    np.savetxt(f"{name}/C.csv", OUTPUTS, delimiter=",")


def petsc_binary(path):
    from spin_hpc.runtime.petsc import MPI, PETSc

    viewer = PETSc.Viewer().createBinary(path, "w", comm=PETSc.COMM_SELF)
    for matrix in NAMED.values():
        as_mat(matrix, MPI.COMM_SELF).view(viewer)
    viewer.destroy()


HALVES = {"M": scipy.sparse.triu(MASS), "A": scipy.sparse.triu(A), "B": LOADS.T, "C": OUTPUTS.T}
WRITERS = {
    "five.mat": lambda path: scipy.io.savemat(path, NAMED | {"n": 3, "title": "rod"}),
    "struct.mat": lambda path: scipy.io.savemat(path, {"sys": NAMED}, do_compression=True),
    "halves.mat": lambda path: scipy.io.savemat(path, HALVES),
    "seven.mat": matlab_7_3,
    "dense.npz": lambda path: np.savez(path, **NAMED | {"E": MASS.toarray(), "A": A.toarray()}),
    "stem": market,
    "folder": folder_of_npz,
    "rod.petsc": petsc_binary,
}


@pytest.mark.parallel(1, slow=[3])
@pytest.mark.parametrize("name", WRITERS)
def test_stored_matrices_run_without_python(name, folder, comm):
    if comm.rank == 0:
        WRITERS[name](name)
    comm.Barrier()
    report = cli_json(f"matrices {name} {FLAGS}")["models"]["fom"]
    assert report["final_outputs"] == pytest.approx(expected(), rel=1e-8)


@pytest.mark.parallel(1, slow=[3])
def test_distributed_mats_keep_their_owners(comm):
    from spin_hpc.runtime.petsc import PETSc

    given = {"mass": as_mat(MASS, comm, "sbaij"), "linear": as_mat(A, comm)}
    given |= {"loads": as_mat(LOADS, comm, "dense"), "outputs": as_mat(OUTPUTS, comm)}
    gather, scatter = as_mat(MIDDLE, comm), as_mat(SCATTER, comm)
    start, rates = given["linear"].createVecLeft(), gather.createVecLeft()
    owned = slice(*start.getOwnershipRange())
    start.array[:], rates.array[:] = (
        1 + X[owned],
        (1 + MIDDLE @ X)[slice(*rates.getOwnershipRange())],
    )
    term = Term(gather, rod(True).terms[0].function, scatter, {"rate": rates})
    found = []
    for problem in (rod(terms=[term], initial=start, **given), rod(True)):
        with Rom(problem, comm=comm, tol=1e-6) as rom:
            if not found:
                assert rom.state()["u"] == pytest.approx(1 + X[owned])
            rom.step(5)
            found.append(rom.outputs())
    assert found[0] == pytest.approx(found[1], rel=1e-5)
    for thing in (*given.values(), gather, scatter, start, rates):
        assert isinstance(thing, PETSc.Object) and thing.destroy() is thing


def test_integers_vectors_and_numbers_are_matrices_too():
    chain = np.array([[-100, 100, 0], [100, -120, 20], [0, 20, -20]], dtype=np.int8)
    given = {"linear": chain, "loads": [0, 0, 1], "outputs": [[1], [1], [1]], "signal": 6}
    for mass in (2, [2, 2, 2], 2 * np.eye(3)):
        with Rom(rod(mass=mass, initial=[[1, 2, 3]], **given), tol=1e-6) as rom:
            rom.step(20)
            assert rom.outputs() == pytest.approx({"y1": 12}, rel=1e-5)


CAPTURED = np.arange(len(X) - 1.0)
REFUSED = [
    ({"linear": A[1:]}, "linear .* square"),
    ({"mass": MASS[1:, 1:]}, r"mass has the shape \(149, 149\)"),
    ({"loads": LOADS[1:]}, "loads .* 150 rows"),
    ({"outputs": OUTPUTS[:, 1:]}, "outputs .* 150 columns"),
    ({"initial": X[1:]}, "initial has 149 values"),
    ({"initial": np.where(X[7] == X, np.nan, X)}, "initial holds NaN .* row 7"),
    ({"linear": A * np.inf}, "linear holds NaN"),
    ({"mass": MASS * 1j}, "mass has complex"),
    ({"linear": "absent.mat"}, "absent.mat as linear: No such file"),
    ({"linear": {}}, "linear is a dict"),
    ({"mass": scipy.sparse.tril(MASS)}, "mass is triangular"),
    ({"signal": [1, 2, 3]}, "signal has 3 values for the 2"),
    ({"signal": lambda t: [1, 2, 3]}, "returned 3 values for the 2"),
    ({"prescribed": ([150], 0)}, "unknown 150"),
    ({"terms": [Term(MIDDLE[:, 1:], max, SCATTER)]}, r"terms\[0\].gather"),
    ({"terms": [Term(MIDDLE, max, MIDDLE)]}, r"terms\[0\].scatter"),
    ({"terms": [Term(MIDDLE, max, SCATTER, {"k": X})]}, r"data\['k'\] has the shape"),
    ({"terms": [Term(MIDDLE, lambda u, t: u * CAPTURED, SCATTER)]}, "pointwise.*data"),
    ({"terms": [Term(MIDDLE, lambda u, t: u - u.mean(), SCATTER)]}, "not pointwise"),
    ({"terms": [Term(MIDDLE, lambda u, t: np.log(u - 1.5), SCATTER)]}, "returned NaN"),
]


@pytest.mark.parallel(1, slow=[3])
def test_what_does_not_fit_is_refused_by_name(comm):
    for changes, words in REFUSED:
        with pytest.raises((InputError, ProblemError), match=words):
            Rom(rod(**changes), comm=comm)


def test_an_upwind_matrix_is_not_mirrored_unasked():
    chain = scipy.sparse.diags([1, -2], [-1, 0], (9, 9))
    given = {"mass": None, "linear": chain, "loads": None, "signal": None, "outputs": np.eye(9)[0]}
    with pytest.raises(InputError, match="linear is triangular"):
        Rom(rod(initial=1, **given))
    with Rom(rod(initial=1, symmetric=False, **given), tol=1e-6) as rom:
        rom.step(10)
        assert rom.outputs()["y1"] == pytest.approx(np.exp(-2), rel=1e-4)


@pytest.mark.parametrize("name", ["five.mat", "seven.mat", "dense.npz", "rod.petsc", "stem"])
def test_a_truncated_file_gets_one_line(name, folder, capsys):
    WRITERS[name](name)
    path = Path("stem.E" if name == "stem" else name)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    assert cli(f"matrices {name} {FLAGS}") == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert path.name in line


def test_the_final_time_and_the_inputs_are_never_guessed(folder, capsys):
    WRITERS["five.mat"]("five.mat")
    for flags, words in (("--inputs 1", "--t-end"), ("--t-end 1", "--inputs")):
        assert cli(f"matrices five.mat {flags}") == 2
        assert words in capsys.readouterr().err


def test_a_table_s_brief_pulse_and_its_jump_deliver_their_heat(folder):
    rows = [[0, 0], [0.7, 0], [0.701, 1000], [0.702, 0], [1.5, 0], [1.5, 2], [2, 2]]
    assert sharp_times(np.array(rows), (0, 2)) == [0.7, 0.701, 0.702, 1.5]
    np.savetxt("w.txt", rows)
    with Rom(rod(loads=X == 1, signal="w.txt", initial=0), tol=1e-5) as rom:
        rom.step(20)
        assert rom.outputs()["y2"] == pytest.approx(2, rel=1e-4)
