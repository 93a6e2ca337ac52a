"""A `MatrixProblem` as a `System`: what the models ask of it, once it is set up."""

from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from spin_hpc.description import with_values
from spin_hpc.equations.compiled import Arrays, Pointwise
from spin_hpc.errors import InputError, ProblemError
from spin_hpc.matrices import scanning, survey
from spin_hpc.matrices.explicit import MatrixRates
from spin_hpc.matrices.initial import has_varying_start, snapshot_table
from spin_hpc.matrices.linear import MatrixLinear
from spin_hpc.matrices.operator import MatrixOperator
from spin_hpc.matrices.patch import MatrixPatch, sampled_rows
from spin_hpc.matrices.quadratic import MatrixQuadratic
from spin_hpc.matrices.setup import MatrixSetup
from spin_hpc.runtime.parallel import together
from spin_hpc.system import Variant

NOISE = 0.15  # of the tolerance, for what is left out of measured inputs; models aim at 0.65


class MatrixSystem(MatrixSetup):
    """Each method is described in `System`."""

    def operator(self, assembled: bool) -> MatrixOperator:
        return MatrixOperator(self.equation, self._halo, self.traits, self._weighed.slopes)

    def rates(self) -> MatrixRates:
        return MatrixRates(self.equation, self._halo, self.initial)

    def linear(self) -> MatrixLinear | None:
        return self._matrices() if self._is_projected_linearly else None

    def quadratic(self) -> MatrixQuadratic | None:
        """Not with bounds, or with a mass that is singular in other ways than by its zero rows."""
        if self._bounds or self._constraints.are_hidden:
            return None
        found = MatrixQuadratic(self.equation, self._halo, self._weighed.is_algebraic, self._exact)
        return found if found.has_multipliers(self.multipliers) and found.is_quadratic() else None

    def ports(self, constant: str) -> tuple[MatrixLinear, list[str], np.ndarray]:
        """As `linear`, with terms that are known to be so; the names of its inputs; and D."""
        if self._timed_terms:
            raise InputError(
                f"a term of {self.name} reads the time: give that as loads and a signal"
            )
        names = (linear := self._matrices()).names(self._load_names, constant)
        names += [constant] * bool(self.equation.functions and linear.add_terms())
        direct = np.zeros((len(self.outputs.names) if self.outputs else 0, len(names)))
        if self._feedthrough is not None:
            direct[:, : len(self._load_names)] = self._feedthrough
        return linear, names, direct

    def _matrices(self) -> MatrixLinear:
        return MatrixLinear(self.equation, self._halo, self.traits, self._weighed, self.oscillates)

    def patch(self, points: np.ndarray) -> MatrixPatch:
        equation, order = sampled_rows(self.equation, self.layout, points)
        return MatrixPatch(equation, order, self._bounds, not self.traits.is_dominant)

    def refresh(self) -> None:
        self.compilation.refresh()

    def simplify(self, tol: float) -> None:
        self._noise = NOISE * tol
        self._smooth()

    def _smooth(self) -> None:
        response = partial(survey.response, self.equation, self._halo, self.initial.array_r)
        self.equation.inputs.smooth(self._noise, response, self.comm)

    def functions(self) -> list[tuple[Pointwise, Arrays, Arrays]]:
        return scanning.probed(self.equation, self._halo.values(self.initial))

    def steady_marks(self) -> Hashable:
        try:
            return self.equation.weights.of(self.problem.values).tobytes()
        except ProblemError:
            return None

    def admitted(self, shown: np.ndarray, old: np.ndarray) -> np.ndarray:
        held = self.equation.held[self.equation.held < len(shown)]
        shown[held] = old[held]
        return super().admitted(shown, old)

    def vary(self, values: Mapping[str, float], since: float | None = None) -> Variant | None:
        problem, equation = with_values(self.problem, values), self.equation
        with together(self.comm):
            weights, parts = equation.weights.of(values), equation.rows.parts
        if is_weighed_anew := (weights != equation.weights.values).any():
            is_alike = not self._has_near_constraints and equation.keeps_constraints(weights)
            if not self.comm.allreduce(is_alike, op=min):
                return None
        self.problem, equation.weights.values = problem, weights
        self._follow()
        is_same = self._scan(since)
        if not (is_same or self._timed_terms):  # another branch may read the time
            self._examine()
        moves = since is None and (has_varying_start(problem) or bool(parts and self._constraints))
        if moves:
            self._start_again()
        if since is None:
            self._smooth()
        found = weights, [one.peaks for one in equation.functions], equation.inputs.smoothing
        return Variant(problem, self.clock, found, moves, is_same and not is_weighed_anew)

    def recall(self, variant: Variant) -> None:
        if variant.problem is self.problem:
            return
        equation, self.problem = self.equation, variant.problem
        equation.weights.values, peaks, equation.inputs.smoothing = variant.found
        self._take_in(variant.clock, peaks)
        self._follow()

    def remeasure(self) -> None:
        slopes = self._weigh()
        if self._constraints:
            self._start_again()
        self._note_traits(self._slopes() if self._constraints else slopes)

    def _follow(self) -> None:
        self.compilation.set_parameters(self.problem.values)
        self.equation.follow()
        self.equation.inputs.at.cache_clear()
        self._switches.cache_clear()

    def row_scales(self, units: np.ndarray) -> np.ndarray | None:
        return self.equation.row_scales(units) if len(units) > 1 else None

    def settle(self, values: np.ndarray, time: float) -> bool:
        return bool(self._constraints) and self._constraints.settle(values, time)

    def levels(self, norms: np.ndarray) -> np.ndarray:
        return self._weighed.levels(self.layout.groups.sizes, norms)

    def sharpness(self, values: np.ndarray, origin: np.ndarray) -> float:
        states, found = np.transpose(list(map(self._halo.extended, (origin, values)))), 1.0
        for function, term in zip(self.equation.functions, self.equation.rows.terms):
            gathered = [(one @ states).T for one in term.gathers] if function.peaks else []
            found = max(found, function.peaks.sharpness(gathered, self.comm))
        return found

    def leaps(self, before: np.ndarray, after: np.ndarray) -> bool:
        states = list(map(self._halo.extended, (before, after)))
        return self.comm.allreduce(self.equation.leaps(states), op=max)

    def title(self, group: int) -> str:
        name, labels = self.fields[self._field_of[group]], self.equation.labels[: self._halo.size]
        if (self._field_of == self._field_of[group]).sum() == 1:
            return name
        numbers = self.layout.naturals[labels == group]
        ends = -numbers.min(initial=self.layout.points), numbers.max(initial=0)
        first, last = abs(self.comm.allreduce(np.array(ends), op=np.maximum))
        return (
            f"{name}[{first}]"
            if first == last
            else f"the group of {name}[{first}] and {name}[{last}]"
        )

    def vectors(self) -> list[np.ndarray]:
        labels = self.layout.groups.labels
        return [] if labels is None else [labels.astype(float)]

    def is_autonomous(self) -> bool:
        return self.equation.inputs.is_steady and not self._timed_terms

    def has_switched(self, before: float, after: float) -> bool:
        return self._switches(before) != self._switches(after) or super().has_switched(
            before, after
        )

    def save(self, reached: float) -> dict[str, Any]:
        inputs = self.equation.inputs
        past = {"past": inputs.past(reached), "time_unit": inputs.time_unit}
        return {"fingerprint": self._fingerprint, "groups": self.layout.groups.count} | past

    def settings(self) -> dict[str, Any]:
        names: dict[str, Any] = {"outputs": list(self.outputs.names)} if self.outputs else {}
        account = self.equation.inputs.account
        sources = self._origins | ({"signal": account} if account else {})
        names |= {"compiled": self.compilation.is_compiled, "fields": list(self.fields)}
        return self.problem.settings() | names | ({"sources": sources} if sources else {})

    @contextmanager
    def snapshots(self, source: Any) -> Iterator[Any]:
        table = snapshot_table(source, self.layout)
        yield SimpleNamespace(
            count=table.shape[1], fill=lambda number, values: np.copyto(values, table[:, number])
        )
