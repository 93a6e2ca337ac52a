"""Every format gives back what was written, and a damaged file is read rightly or refused."""

import gzip
import warnings
from pathlib import Path

import formats
import h5py
import numpy as np
import pytest
import scipy.sparse as sp
from formats import PACKERS, SINGLE, WHOLE, dense, read, write

from spin_hpc import InputError

ROLES = {"mass": "E", "linear": "A", "loads": "B", "outputs": "C"}
FORMS = [*SINGLE, *WHOLE]
CHECKED = ["matlab 7 struct", "npz", "csr parts", "csr npz", "zip"]  # they have checksums


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_same(found, named):
    assert list(map(ROLES.get, sorted(found))) == ["A", "B", "E", "C"]
    for role, name in ROLES.items():
        assert found[role] == pytest.approx(dense(named[name]), rel=1e-15, abs=0), role


@pytest.mark.parametrize("form", FORMS)
def test_a_model_comes_back(form, tmp_path, monkeypatch):
    for seed, packer in enumerate([*PACKERS, *PACKERS]):
        (tmp_path / str(seed)).mkdir()
        monkeypatch.chdir(tmp_path / str(seed))
        named = formats.model(np.random.default_rng([seed, FORMS.index(form)]))
        assert_same(read(write(named, form, packer, is_stem=seed > 3)[0]), named)


@pytest.mark.parametrize("packer", ["", ".gz"])
@pytest.mark.parametrize("form", FORMS)
def test_a_cut_file_is_read_rightly_or_refused(form, packer):
    """A plain table announces no length, nor does a row of matrices: only whole ones are missed."""
    rng = np.random.default_rng(FORMS.index(form))
    named = formats.model(rng)
    source, files = write(named, form, packer)
    path, refusals = files[-1] if "triplets" in form or form == "abaqus" else files[0], 0
    whole = path.read_bytes()
    for length in {*rng.integers(0, len(whole), 12), *range(len(whole) - 24, len(whole))}:
        path.write_bytes(whole[:length])
        try:
            found = read(source)
        except InputError:
            refusals += 1
            continue
        rows = len(found["outputs"]) if "outputs" in found else 0
        assert rows == len(named["C"]) or whole[length - 1 : length + 1].count(b"\n")
        assert_same(found, named | {"C": named["C"][:rows]})
    assert refusals >= 5


@pytest.mark.parametrize("form", FORMS)
def test_an_altered_file_is_read_rightly_or_refused(form):
    """Without a checksum, another digit is another number. It may then change one entry."""
    rng = np.random.default_rng(FORMS.index(form))
    named = formats.model(rng)
    for packer in ("", ".bz2"):
        source, files = write(named, form, packer)
        whole = files[0].read_bytes()
        for place in rng.integers(0, len(whole), 25):
            altered = bytearray(whole)
            altered[place] ^= 1 << rng.integers(8)
            files[0].write_bytes(altered)
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", RuntimeWarning)
                    found = read(source)
            except InputError:
                continue
            if packer or form in CHECKED:
                assert_same(found, named)
            assert "linear" in found
        for path in files:
            path.unlink()


def one_matrix(text, name="A.mtx"):
    Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return read(name)["linear"]


BANNER = "%%MatrixMarket matrix {}\n"
SPARSE = BANNER.format("coordinate real general") + "2 2 2\n1 1 {}\n2 2 1\n"


@pytest.mark.parametrize(
    ("word", "value"),
    [("0.25000-100", 0.25e-100), ("+1.5E+00", 1.5), ("-.5d+1", -5), ("1.", 1), ("2.0+100", 2e100)],
)
def test_numbers_as_fortran_writes_them(word, value):
    assert one_matrix(SPARSE.format(word)).tolist() == [[value, 0], [0, 1]]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        *((SPARSE.format(word), "not a number") for word in ("1.5x", "1e", "1_0", "0x10", "1.2.3")),
        (SPARSE.format("1,5"), "decimal points"),
        (SPARSE.format("1 2"), r"has 4 number\(s\), but its banner \(real\) needs 3"),
        (SPARSE.format("1.5").replace("real", "integer"), "says integer, but it holds 1.5"),
        (SPARSE.format(1).replace("1 1 1", "1.5 1 1"), "row 1.5"),
        (SPARSE.format(1).replace("1 1 1", "1 0 1"), "column 0"),
        (SPARSE.format(1) + "1 2 3\n", "announces 2 entries, but has 3"),
        (SPARSE.format(1).replace("general", "generic"), "not a banner"),
        (SPARSE.format(1).replace("general", "skew-symmetric"), "has a diagonal"),
        (BANNER.format("array real symmetric") + "2 2\n1\n2\n", "announces 3 entries, but has 2"),
        (BANNER.format("array real general") + "1 1\n1 2\n", "needs 1"),
        (BANNER.format("coordinate pattern general") + "1 1 1\n1 1\n", "only a pattern"),
        (BANNER.format("coordinate real symmetric") + "2 2 2\n1 2 3\n2 1 3\n", "entries of both"),
        (SPARSE.format(1).replace("2 2 2", f"{10**12} {10**12} 2"), "GiB of memory"),
        (BANNER.format("array real general") + f"{10**12} {10**12}\n1\n", "but has 1"),
        (b"\x28\xb5\x2f\xfd....", "packed by zstd"),
    ],
)
def test_what_a_parser_might_let_pass_is_refused(text, words):
    with pytest.raises(InputError, match=words):
        one_matrix(text)


def test_triangles_of_every_kind():
    skew = BANNER.format("array real skew-symmetric") + "3 3\n1\n2\n3\n"
    assert one_matrix(skew).tolist() == [[0, -1, -2], [1, 0, -3], [2, 3, 0]]
    mixed = BANNER.format("coordinate integer symmetric") + "3 3 3\n1 2 4\n3 2 5\n1 1 6"
    assert one_matrix(mixed).tolist() == [[6, 4, 0], [4, 0, 5], [0, 5, 0]]


def test_a_last_number_that_may_be_cut_is_warned_of():
    with pytest.warns(UserWarning, match="may be cut short"):
        assert one_matrix(SPARSE.format("1.25").rstrip())[1, 1] == 1


def test_a_harwell_boeing_file_s_right_hand_side_is_a_load():
    named = formats.model(np.random.default_rng(0))
    Path("A.rua").write_bytes(formats.harwell_boeing(named["A"], named["B"][:, 0]))
    assert read("A.rua")["loads"] == pytest.approx(named["B"][:, :1])


def test_parts_without_their_format_are_not_guessed():
    named = formats.model(np.random.default_rng(0))
    parts = {k: v for k, v in formats.parts_of(named, "csc").items() if "format" not in k}
    Path("model.npz").write_bytes(formats.npz(**parts))
    with pytest.raises(InputError, match="A_format='csr' or 'csc'"):
        read("model.npz")
    Path("model.npz").write_bytes(formats.npz(**parts, A_format="csc"))
    assert_same(read("model.npz"), named)  # E is symmetric, and the shapes tell for B and C


def test_what_is_no_matrix_in_hdf5():
    named = formats.model(np.random.default_rng(0), size=6)
    formats.hdf5("model.mat", named, "matlab")
    with h5py.File("model.mat", "r+") as file:
        file["x0"] = np.array([list(b"degree")], np.uint16).T
        file["x0"].attrs["MATLAB_class"] = np.bytes_("char")
        file["old"], file["far"] = h5py.SoftLink("/gone"), h5py.ExternalLink("gone.h5", "/A")
        file["circle"] = h5py.SoftLink("/")
    assert_same(read("model.mat"), named)
    with h5py.File("model.mat", "r+") as file:
        del file["E"]
        file["E"] = h5py.SoftLink("/gone")
    with pytest.raises(InputError, match="its E is a link that leads nowhere"):
        read("model.mat")


def test_headers_that_claim_too_much():
    with h5py.File("huge.h5", "w") as file:
        file.create_dataset("A", (10**6, 10**6), float, chunks=(10, 10))
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**12, 10**12)}
    Path("huge.npy").write_bytes(formats.through(np.lib.format.write_array_header_1_0)(header))
    sp.save_npz("huge.npz", sp.coo_matrix(([1.0], ([0], [0])), (10**12, 10**12)))
    Path("huge.bin.gz").write_bytes(gzip.compress(np.array([1211216, *[10**12] * 3], ">i8").data))
    for name in ("huge.h5", "huge.npy", "huge.npz", "huge.bin.gz"):
        with pytest.raises(InputError, match="GiB of memory|truncated"):
            read(name)
