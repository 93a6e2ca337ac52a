"""A summary in words: the table, the warnings and the failures."""

import sys
from collections.abc import Mapping, Sequence
from statistics import median
from typing import Any

import numpy as np

from spin_hpc.formats.paths import write_json
from spin_hpc.formats.result import times_of
from spin_hpc.runs.summaries import sources_line

WARN_ABOVE = 1e-2


def deliver(text: str, content: Mapping[str, Any], json_path: str | None) -> None:
    """Print the text and write the JSON. If that is on standard output, nothing else is."""
    print(text, file=sys.stderr if json_path == "-" else sys.stdout, flush=True)
    if json_path:
        write_json(json_path, content)


def tell_sources(problem: Any, sources: Mapping[str, str] | None, json_path: str | None) -> None:
    """One line on what was read from files, where the table will go."""
    if sources:
        text = sources_line(sources, getattr(problem, "unused", ()))
        print(text, file=sys.stderr if json_path == "-" else sys.stdout, flush=True)


def columns(rows: Sequence[Sequence[Any]], left: int = 1) -> str:
    """A table whose first `left` columns are flush left, and the others flush right."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if at < left else cell.rjust(width)
            for at, (cell, width) in enumerate(zip(row, widths))
        ).rstrip()
        for row in cells
    )


def figure(value: float | None, style: str = ".2e") -> str:
    return "-" if value is None else format(value, style)


def headline(summary: Mapping[str, Any]) -> str:
    shape = "x".join(map(str, np.broadcast_to(summary["nx"], summary["dim"])))
    settings, ranks = summary["settings"], summary["ranks"]
    unit = "unknowns" if settings.get("kind") == "matrices" else "points"
    text = f"{summary['problem']}: {shape} {unit}, {summary['steps']} steps, "
    text += f"{ranks} rank{'s' * (ranks > 1)}"
    if settings.get("scheme") == "adaptive":
        end = times_of(settings, summary["steps"])
        return (
            text.replace(" steps,", f" outputs to t = {end:g},")
            + f", adaptive, tol {settings['tol']:g}"
        )
    if "preset" in settings:
        how = f"tol {settings['tol']:g}" if settings["tol"] else f"interval {settings['interval']}"
        text += f", preset {settings['preset']}, {how}"
    return text


def table(summary: Mapping[str, Any]) -> str:
    fom = summary["models"].get("fom", {})
    rows: list[list[Any]] = [["model", "error", "estimate", "seconds", "speed-up", "FOM solves"]]
    counted = "fom_solves"
    if summary["settings"].get("scheme") == "adaptive":  # a step of PETSc's may take several
        rows[0][-1], counted = "linear solves", "linear_solves"
    has_full_steps = bool(summary["settings"].get("tol"))  # else no reduced model hands over
    rows[0] += ["full steps"] * has_full_steps
    spectra = []
    for name, report in summary["models"].items():
        status, seconds = report["status"], report["seconds"]
        speed_up = fom["seconds"] / seconds if status == fom.get("status") == "ok" else None
        error = figure(report.get("mean_error")) if status == "ok" else status
        estimate, solves = figure(report.get("estimated_error")), report[counted]
        rows.append([name, error, estimate, f"{seconds:.2f}", figure(speed_up, ".1f"), solves])
        rows[-1] += [report.get("full_steps", "-")] * has_full_steps
        if "diagnostics" in report and report["diagnostics"]["capture"]:
            spectra.append(_spectral(name, report["diagnostics"]))
    return "\n".join([headline(summary), columns(rows), *spectra])


def complaints(summary: Mapping[str, Any], named: Sequence[str]) -> list[str]:
    """A line for each failure, and for each high estimate of a model that the user wants."""
    failures: dict[str, list[str]] = {}
    lines, tol = [], summary["settings"].get("tol")
    cap = (
        "smaller --tol, or a higher --max-rank"
        if summary["settings"].get("max_rank")
        else "higher --rank"
    )
    for name, report in summary["models"].items():
        estimate = report.get("estimated_error") or 0
        if "message" in report:
            failures.setdefault(report["message"], []).append(name)
        elif (name in named or not set(named) & set(summary["models"])) and estimate > min(
            WARN_ABOVE, tol or WARN_ABOVE
        ):
            if name == "static":
                advice = "it never adapts; use the spin model"
            elif tol:
                advice = "ask for a smaller --tol" if estimate <= tol else f"try a {cap}"
            else:
                advice = "give --tol, or a shorter --interval"
            limit = f"--tol {tol:g}" if tol and estimate > tol else f"{WARN_ABOVE:g}"
            lines.append(
                f"warning: {name}: estimated error {estimate:.1e} is above {limit}: {advice}"
            )
    return lines + [f"error: {', '.join(names)}: {text}" for text, names in failures.items()]


def _spectral(name: str, tables: Mapping[str, Any]) -> str:
    def median(key: str) -> float:
        return float(np.median([value for value in tables[key] if value is not None] or [0]))

    change = np.array(tables["energy_change"], dtype=float)
    text = f"{name}: median capture {median('capture'):.3f}, plane angle "
    text += f"{median('plane_angle'):.1f} degrees, eta {median('eta'):.2g}"
    if change.any():
        share = np.sum(change > 0) / np.sum(change != 0)
        text += f"; in-span updates reinforced {share:.0%} of modes"
    return text


def study_rows(found: dict[str, Any], trainings: Sequence[int]) -> list[list[Any]]:
    """Of the benchmark's study. Its last run is the far one."""

    def row(title: str, runs: Sequence[dict], total: Any = sum) -> list[Any]:
        errors = [run["mean_error"] for run in runs if "mean_error" in run]
        seconds, solves = ([run[key] for run in runs] for key in ("seconds", "linear_solves"))
        return [title, f"{total(seconds):.3f}", sum(solves), figure(max(errors, default=None))]

    *runs, far = found["runs"]
    later = runs[-max(len(runs) // (2 if len(runs) > 30 else 3), 1) :]
    rows = [["", "seconds", "linear solves", "largest error"]]
    rows += [[f"one run of {name}", f"{found[name]:.3f}", "-", "-"] for name in ("fom", "cold")]
    rows += [row("the first run", runs[:1]), row(f"the last {len(later)}, median", later, median)]
    rows += [row(f"all {len(runs)}", runs, lambda times: sum(times) + found["setup"])]
    rows += [row("a far one", [far])]
    rows += [row(f"all, {name}", one) for name, one in found.items() if name.startswith("capped")]
    for one in found["pod"]:
        title = f"all, POD of {one['trainings']} runs and LSPG"
        rows.append([title, f"{one['seconds']:.3f}", "-", figure(one["mean_error"])])
    for count, points in zip(trainings, found.get("pymor", ())):
        best = min(points, key=lambda point: point["mean_error"])
        seconds = best["training_seconds"] + (len(runs) - count) * best["seconds"]
        title = f"all, pyMOR's POD-Galerkin of {count} runs"
        rows.append([title, f"{seconds:.3f}", best["linear_solves"], figure(best["mean_error"])])
    return rows


def yardstick_rows(found: Mapping[str, Any], titles: Mapping[str, str]) -> list[list[Any]]:
    """Each of these runs beside the best full model at its own error, and at the tolerance."""
    rows = [["", "seconds", "error"]]
    rows[0] += [
        f"{what} at {where}" for where in ("that", "tol") for what in ("best", "s", "speed-up")
    ]
    for key, title in titles.items():
        rows.append([title, f"{found[key]['seconds']:.3g}", figure(found[key]["error"], ".1e")])
        for best in (found["yardsticks"][key], found["yardsticks"]["tol"]):
            rows[-1] += [
                best["name"],
                f"{best['seconds']:.3g}",
                f"{best['seconds'] / found[key]['seconds']:.1f}",
            ]
    return rows
