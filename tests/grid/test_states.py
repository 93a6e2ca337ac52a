"""Users' files: each form gives the clean values, or a message with the line and the cause."""

import re
from pathlib import Path

import h5py
import numpy as np
import pytest
from support import cli, cli_json, opened, problem, whole

from spin_hpc import InputError, burgers
from spin_hpc.grid import tables
from spin_hpc.readers import text

X = np.arange(8) / 8
U = np.array([0.5, -1.25, 2e-3, 3.0, 1234.5, 0.125, 7.0, -0.75])
ALONE = "".join(f"{u}\n" for u in U)
PAIRS = "".join(f"{x},{u}\n" for x, u in zip(X, U))
SWAPPED = "".join(f"{u},{x}\n" for x, u in zip(X, U))
EUROPEAN = PAIRS.replace(",", ";").replace(".", ",")
FORMS = {
    "alone": ALONE,
    "one line": ALONE.replace("\n", " "),
    "one line, commas": ALONE.replace("\n", ","),
    "decimal commas": ALONE.replace(".", ","),
    "fortran": "".join(f" {u:.6E}\n" for u in U).replace("E", "D"),
    "comments": "# a\n\n% b\n" + ALONE.replace("\n", " ! c\n\n"),
    "pairs": PAIRS,
    "title and header": "Run 12, 2024\n\nx (m),u (m/s)\n" + PAIRS + ",\n,\n",
    "numeric title": "2024 measurements of u\n" + PAIRS.replace(",", " "),
    "quoted": "".join(f'"{x}","{u}"\n' for x, u in zip(X, U)),
    "quoted decimal commas": "".join(f'"{x}"|"{u}"\n' for x, u in zip(X, U))
    .replace(".", ",")
    .replace("|", ","),
    "semicolons": "sep=;\nx;u\n" + EUROPEAN,
    "tabs": EUROPEAN.replace(";", "\t"),
    "spaces": EUROPEAN.replace(";", "   "),
    "swapped": "u,x\n" + SWAPPED,
    "swapped, tabs": ("u,x\n" + SWAPPED).replace(",", "\t"),
    "descending": "\n".join(PAIRS.splitlines()[::-1]),
    "pandas": ",x,u\n" + "".join(f"{n},{line}\n" for n, line in enumerate(PAIRS.splitlines())),
    "pandas series": ",0\n" + "".join(f"{n},{u}\n" for n, u in enumerate(U)),
    "remarks": "x,u,note\n" + PAIRS.replace("\n", ",checked\n"),
    "margin": "".join(f",,{line}\n" for line in PAIRS.splitlines()),
    "unicode": ALONE.replace("-", "−").replace("\n", "\xa0\n"),
    "empty last column": EUROPEAN.replace("\n", ";\n"),
    "empty last column, named": "u (m/s),x (m),note\n" + SWAPPED.replace("\n", ",\n"),
    "empty last column, one field": "u\tnote\n" + ALONE.replace("\n", "\t\n"),
    "empty last column, commas twice": ALONE.replace(".", ",").replace("\n", ";\n"),
    "fence": f"Here are 8 rows:\n\n```csv\nx,u\n{PAIRS}```\n\nThe peak is in row 5.\n",
    "fence of tildes": f"~~~\n{ALONE}~~~\n",
    "markdown": "## Run 3\n| # | **u** | `x` |\n|--:|:-:|---|\n"
    + "".join(f"| {n + 1} | {U[n]} | {X[n]} |\n" for n in range(8))
    + "\nTable 1: the state\n",
    "markdown, bare": "x | u\n--- | ---\n" + PAIRS.replace(",", " | "),
    "1,234.5": ALONE.replace("1234.5", "1,234.5"),
    "1,234.5 quoted": PAIRS.replace("1234.5", '"1,234.5"'),
    "1'234.5": PAIRS.replace("1234.5", "1'234.5"),
    "1.234,5": EUROPEAN.replace("1234,5", "1.234,5"),
    "1 234,5": EUROPEAN.replace("1234,5", "1 234,5"),
    "1 234,5 alone": ALONE.replace("1234.5", "1 234.5").replace(".", ","),
    "1 234,5 aligned": EUROPEAN.replace("1234,5", "1 234,5").replace(";", "   "),
    "1 234,5 unbreakable": EUROPEAN.replace("1234,5", "1\u202f234,5").replace(";", " "),
    "errors in another column": "x,u,ratio\n" + PAIRS.replace("\n", ",#DIV/0!\n"),
    "banners": "#####\n### 2 runs\n#N/A marks gaps\n#####\n" + ALONE + "#####\n",
}
REFUSED = {
    ALONE.replace("3.0", "3.O"): "line 4: '3.O' is not a number",
    ALONE.replace("3.0", "NaN"): "line 4: a value is missing",
    PAIRS.replace("3.0", ""): "line 4: it has 1 value",
    PAIRS.replace("0.0,0.5", "0.0,O.5"): "line 1: 'O.5' is not a number",
    PAIRS.replace("0.375", "0.25"): "line 4: it repeats the position of line 3",
    PAIRS + "total,1245\n": "line 9",
    EUROPEAN.replace("1234,5", "12.34,5"): "line 5: '12.34,5' is not a number",
    EUROPEAN.replace("1234,5", "1.234"): "line 5: '1.234' may hold a thousands separator",
    PAIRS.replace("1234.5", '"1,234"'): "line 5: '1,234' may hold .* without thousands",
    "".join(f"{n},250\n" for n in range(11, 19)): "line 1: '11,250' may hold",
    "".join(f"{n} 300.5\n" for n in range(1, 9)): "line 1: '1 300.5' may hold",
    "x (m),u (m/s)\n" + ALONE.replace("\n", ",\n"): "a field is missing",
    f"```\n{PAIRS}```\n0.9,1.O\n": "line 11",
    "x\n" + ALONE: "a field is missing",
    "x,u\n" + ALONE.replace("\n", ",\n"): "line 2: a cell is empty",
    ALONE + "1\n": "9 row",
    "about " + ALONE: "from line 2 on, it has 7 row",
    "u,x\n0.5,\n3,\n7.5,\n": "line 2: a cell is",
    "".join(f"{100 * x + 0.5},{u}\n" for x, u in zip(X, U)): "the domain from 0 to 1",
    "": "no numbers",
    "__import__('os').remove('in')\n": "line 1",
}


def read(source, case=None):
    with opened((case or burgers(nx=8)).replace(initial=source)) as loaded:
        return whole(loaded, loaded.initial.array_r).squeeze()


@pytest.mark.parametrize("form", FORMS)
def test_text_forms(form, folder):
    for encoding, end in (
        ("utf-8", "\n"),
        ("utf-8-sig", "\r\n"),
        ("utf-16", "\r"),
        ("utf-16-be", "\n"),
    ):
        Path("in").write_bytes(FORMS[form].replace("\n", end).encode(encoding))
        assert read("in").tolist() == U.tolist()


@pytest.mark.parametrize("content", REFUSED, ids=REFUSED.values())
def test_text_that_is_refused(content, folder):
    Path("in").write_text(content)
    with pytest.raises(InputError, match=REFUSED[content]):
        read("in")


@pytest.mark.parametrize("marks", [",.", ".,", "'.", "’.", " ,", "\xa0,", "\u2009."])
def test_thousands_in_every_row(marks, folder):
    states = 1000 * np.array([np.arange(1, 9) ** 4, -(np.arange(1.0, 9) ** 5)])
    local = str.maketrans(",.", marks)
    for spec, between in ((",.0f", ";"), (",.2f", "\t"), (",.0f", ",")):
        rows = [[f'"{value:{spec}}"'.translate(local) for value in row] for row in states.T]
        Path("in").write_text("\n".join(row[0].strip('"') for row in rows), encoding="utf-8")
        assert read("in").tolist() == states[0].tolist()
        data = "\n".join(between.join(row) for row in rows).encode()
        assert np.array_equal(tables.read_matrix(data, 8), states.T)


def test_a_header_tells_columns_from_thousands(folder):
    Path("in").write_text("i,u\n" + "".join(f"{n},30{n}.5\n" for n in range(1, 9)))
    assert read("in").tolist() == [300.5 + n for n in range(1, 9)]


@pytest.mark.parametrize(
    "cell",
    [
        "#DIV/0!",
        "#N/A",
        "#VALUE!",
        "#NAME?",
        "Err:502",
        "#WERT!",
        "#NV",
        "#¡REF!",
        "#¿NOMBRE?",
        "#Н/Д",
        "#####",
    ],
)
def test_an_error_cell_is_named(cell, folder):
    for content in (ALONE, PAIRS, SWAPPED, PAIRS.replace(",", " "), EUROPEAN):
        for line, value in ((1, "0[.,]5"), (4, "3[.,]0"), (8, "-0[.,]75")):
            Path("in").write_text(re.sub(value, cell, content, count=1), encoding="utf-8")
            with pytest.raises(InputError, match=f"line {line}: .*spreadsheet's error") as caught:
                read("in")
            assert cell[:4] in str(caught.value)


def test_a_comma_that_fits_both_ways_is_not_guessed(folder):
    Path("in").write_text("0,5\n1,5\n2,5\n")
    with pytest.raises(InputError, match="line 1: a comma may be"):
        read("in", burgers(nx=3, length=3))


def test_an_x_column_is_interpolated_around_a_periodic_axis(folder):
    x = np.sort(np.random.default_rng(0).random(40))
    np.savetxt("in", np.column_stack([x, np.cos(7 * x)]))
    assert read("in", burgers(nx=101)) == pytest.approx(
        np.interp(np.arange(101) / 101, x, np.cos(7 * x), period=1)
    )


@pytest.mark.parallel(1, slow=[3])
def test_binary_layouts_of_two_fields(folder, comm, monkeypatch):
    monkeypatch.setattr("spin_hpc.runtime.layout.TRANSFER", 10)
    state = np.random.default_rng(0).random((7, 9, 2))
    arrays = [
        state,
        state.ravel(),
        state.reshape(-1, 2),
        np.moveaxis(state, -1, 0),
        np.asfortranarray(state),
    ]
    if comm.rank == 0:
        for number, array in enumerate(arrays):
            np.save(f"{number}.npy", array)
        with h5py.File("in.h5", "w") as file:
            file["a"], file["b"], file["deep/both"] = state[..., 0], state[..., 1], state
    for source in [*(f"{n}.npy" for n in range(5)), "in.h5", "in.h5:deep/both", state]:
        assert np.array_equal(read(source, problem("gray_scott", nx=(9, 7))), state)


def test_files_that_are_never_loaded(folder, monkeypatch):
    np.save("objects.npy", np.array([{}] * 8), allow_pickle=True)
    np.save("complex.npy", U + 1j)
    np.savez("zip.npz", U)
    Path("cut.npy").write_bytes(Path("complex.npy").read_bytes()[:-9])
    Path("binary").write_bytes(bytes(range(256)))
    with open("huge.txt", "wb") as file:
        file.truncate(text.LARGEST + 1)
    causes = {
        "objects.npy": "never unpickled",
        "complex.npy": "not real",
        "zip.npz": "zip",
        "cut.npy": "truncated",
        "binary": "neither text",
        "huge.txt": "128 MiB",
    }
    for name, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            read(name)


@pytest.mark.parallel(1, slow=[2])
def test_an_earlier_result_as_initial_state_and_as_snapshots(folder):
    line = "burgers --nx 300 --models fom,static"
    whole_run = cli_json(f"{line} --steps 100")["models"]
    assert cli(f"{line} --steps 100 --output all.h5 --fom-every 5") == 0
    second_half = cli_json(f"{line} --steps 50 --initial all.h5:fom:50")["models"]
    assert second_half["fom"]["final_rms"] == pytest.approx(whole_run["fom"]["final_rms"], rel=1e-9)
    trained = cli_json(f"{line} --steps 100 --snapshots all.h5")["models"]["static"]
    assert (
        trained["fom_solves"] == 0
        and trained["mean_error"] < 1e-3 * whole_run["static"]["mean_error"]
    )
    assert read("all.h5", burgers(nx=900))[::3] == pytest.approx(read("all.h5", burgers(nx=300)))


def test_snapshots_as_rows_or_columns(folder):
    x = np.arange(60) / 60
    snapshots = np.array([np.exp(-((x - c) ** 2) / 0.02) for c in np.linspace(0.45, 0.55, 7)])
    np.save("rows.npy", snapshots), np.savetxt("columns.csv", snapshots.T, delimiter=",")
    one, other = (
        cli_json(f"burgers --nx 60 --steps 30 --snapshots {name}")["models"]["spin"]
        for name in ("rows.npy", "columns.csv")
    )
    assert one["mean_error"] == other["mean_error"] < 1e-3 and one["fom_solves"] == 3
