"""Each figure of the manual: the run that draws it, and the name that it has there."""

import re
import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path

import runs
from runner import ROOT, Runner

Run = Callable[[Runner], Path]


def example(line: str) -> Run:
    return lambda runner: runner.python(f"@examples/{line}")


def benchmark(line: str) -> Run:
    return lambda runner: runner.scaling(line, 1)["folder"]


def study(runner: Runner) -> Path:
    return runs.study(runner, next(iter(runs.STUDIES)))["folder"]


def tutorial(runner: Runner) -> Path:
    """Its own files, as the page has them."""
    folder = runner.python("-c pass", 1)
    text = (ROOT / "docs" / "tutorial.md").read_text("utf-8")
    for name, code in re.findall(r'```python title="(.*?)"\n(.*?)```', text, re.DOTALL):
        (folder / name).write_text(code, "utf-8")
    return runner.python(f"../{folder.name}/plate_study.py")


SOURCES: dict[str, tuple[Run, str]] = {
    "study": (study, "study"),
    "integrators": (benchmark("--problem chips --nx 128 --studies integrators"), "integrators"),
    "learning": (benchmark("--problem chips --nx 48 --studies learning --tol 1e-3"), "learning"),
    "tutorial": (tutorial, "figures/quantiles"),
    "wake": (runs.street, "vorticity_velocity"),
    "reynolds": (runs.reynolds, "reynolds"),
    "chip": (example("chip.py --models spin --tol 1e-3 --plot ."), "outputs"),
    "layered_wall": (example("layered_wall.py --models spin --tol 1e-5 --plot ."), "outputs"),
    "pattern": (example("pattern.py --models spin --tol 1e-3 --plot ."), "fields_a"),
    "melting": (example("melting.py"), "melting/fields"),
    "cantilever": (example("cantilever.py"), "cantilever/outputs"),
    "thermostat": (example("thermostat.py"), "thermostat"),
    "bode": (example("thermostat.py"), "bode"),
    "fit": (example("fit.py"), "fit"),
    **{
        name: (runs.paper, name)
        for name in (
            "spiral_ellipses",
            "spiral_competition",
            "burgers_error",
            "burgers_diagnostics",
            "burgers_map",
        )
    },
}


def _draw(name: str, runner: Runner) -> None:
    run, drawn = SOURCES[name]
    shutil.copyfile(run(runner) / f"{drawn}.png", ROOT / "docs" / "figures" / f"{name}.png")


FIGURES = {f"{name}.png": partial(_draw, name) for name in SOURCES}
