"""The manual's code runs, and its reference is whole."""

import inspect
import re

import pytest
from support import ENVIRONMENT, ROOT, launch

import spin_hpc

BLOCK = re.compile(r'```(\w+)(?: title="(.*?)")?\n(.*?)```', re.DOTALL)
PAGES = [
    str(page.relative_to(ROOT))
    for page in sorted([ROOT / "README.md", *(ROOT / "docs").rglob("*.md")])
    if re.search("```(python|sh)\n", page.read_text("utf-8"))
]
STAND_INS = {
    "run": 'exec "$@"',  # the tests are within its environment already
    "pytest": "",
    "sbatch": 'while [[ $1 != *.slurm ]]; do shift; done; SLURM_JOB_ID=$$ SLURM_NTASKS=2 exec "$@"',
}


@pytest.mark.manual
@pytest.mark.parametrize("page", PAGES)
def test_a_page_runs_from_top_to_bottom_with_no_warning_but_the_papers(page, tmp_path):
    for name, body in STAND_INS.items():
        (tmp_path / name).write_text(f"#!/usr/bin/env bash\n{body}\n")
        (tmp_path / name).chmod(0o755)
    for name in ("drivers", "examples", "jobs"):
        (tmp_path / name).symlink_to(ROOT / name)
    for kind, title, code in BLOCK.findall((ROOT / page).read_text("utf-8")):
        if title:
            (tmp_path / title).write_text(code, "utf-8")
        elif command := {"python": ["python", "-c"], "sh": ["bash", "-ec"]}.get(kind):
            path = f"{tmp_path}:{ENVIRONMENT['PATH']}"
            done = launch(1, [*command, code], tmp_path, timeout=300, PATH=path)
            assert done.returncode == 0, code + done.stderr
            assert ("warning" in done.stderr.lower()) == ("--preset paper" in code), done.stderr


def documented():
    """Each public function, class and method, with the name that the reference gives it."""
    page = (ROOT / "docs/reference/python.md").read_text("utf-8")
    for name in sorted(set(spin_hpc.__all__) - {"__version__"}):
        (options,) = re.findall(rf"::: spin_hpc\.{name}\n( .*)?", page)
        one = getattr(spin_hpc, name)
        if name not in (
            "Cases",
            "Quadrature",
            "Solution",
            "StateSpace",
            "Stencil",
        ):  # we make those
            yield name, one
        for member in vars(one) if inspect.isclass(one) else ():
            is_shown = "members" not in options or member in re.findall(r"\w+", options)
            if is_shown and member[0] != "_" and callable(getattr(one, member)):
                yield f"{name}.{member}", getattr(one, member)


def test_the_reference_describes_every_argument():
    missing = [
        f"{name}({argument})"
        for name, one in documented()
        if not (inspect.isclass(one) and issubclass(one, Exception))
        for argument in inspect.signature(one).parameters.keys() - {"self"}
        if not re.search(rf"^ +(\*\*)?{argument}: ", one.__doc__ or "", re.MULTILINE)
    ]
    assert not missing


def test_every_measured_table_and_figure_is_renewed_and_shown(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "docs" / "renew")
    from figures import FIGURES
    from tables import TABLES

    text = "".join(p.read_text("utf-8") for p in (ROOT / "README.md", *ROOT.glob("docs/**/*.md")))
    assert set(re.findall(r"measured: (\w+) -->\n\|", text)) == set(TABLES)
    files = {path.name for path in (ROOT / "docs" / "figures").iterdir()}
    assert set(re.findall(r"figures/(\w+\.png)\)", text)) == set(FIGURES) == files
