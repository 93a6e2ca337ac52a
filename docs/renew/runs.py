"""The timed runs that more than one table or figure reads."""

from pathlib import Path
from typing import Any

from runner import Runner

CHIPS = "--problem chips --nx 512 --t-end 4"
SINGLE = {
    "cycling heat loads, 512²": CHIPS,
    "Burgers, 1-D, 2^20 points": "--problem burgers --nx 2**20",
    "Fisher-KPP, 1-D, 2^20 points": "--problem fisher_kpp --nx 2**20",
    "Burgers, 512²": "--problem burgers --dim 2 --nx 512",
    "Fisher-KPP, 512²": "--problem fisher_kpp --dim 2 --nx 512",
    "Fisher-KPP, 96³": "--problem fisher_kpp --dim 3 --nx 96",
    "a flame front, 1-D, 50,000 points": "--problem combustion --nx 50000",
    "a wave, 1-D, 1024 points": "--problem wave --nx 1024",
    "a radiating plate, finite elements, 25,000 unknowns": "--problem @examples/radiating_plate.py",
}
STUDIES = {
    "cycling heat loads, 512²": f"{CHIPS} --steps 100 --runs 60",
    "Burgers, 1-D, 2^20 points": "--problem burgers --nx 2**20 --t-end 0.5 --steps 50 --runs 30",
}
PUBLIC = {"rail": "79,841", "anemometer": "29,008", "microthruster": "4257"}
WAKES = {15: "", 45: "--t-end 45 --steps 9000"}


def single(runner: Runner, name: str) -> dict[str, Any]:
    (found,) = runner.scaling(f"--studies best {SINGLE[name]}", CELLS="91")["best"].values()
    if "best" not in found:
        raise RuntimeError(f"{name}: {found['message']}")
    return found


def study(runner: Runner, name: str) -> dict[str, Any]:
    return runner.scaling(f"--studies study {STUDIES[name]} --repeats 3 -reference_ts_rtol 1e-7")


def public(runner: Runner, name: str, studies: str) -> Any:
    line = f"--problem @docs/renew/public.py --studies {studies} -reference_ts_rtol 1e-8"
    return runner.scaling(line, 1, BENCHMARK=name)[studies.split()[0]]


def wake(runner: Runner, end: int) -> dict[str, Any]:
    line = f"--problem @examples/cylinder.py --studies quadratic --tol 1e-3 {WAKES[end]}"
    return runner.scaling(line, 1)["quadratic"]


def street(runner: Runner) -> Path:
    return runner.python("@examples/cylinder.py --models spin --tol 1e-3 --plot . --csv y.csv", 1)


def reynolds(runner: Runner) -> Path:
    return runner.python("@examples/reynolds.py 5", 1, CELLS="24")


def paper(runner: Runner) -> Path:
    return runner.python("@drivers/paper.py .")
