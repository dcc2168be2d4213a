"""A run as a route for linear followers sees it: simplified, and in the user's units."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

from ..._libraries import Array, np
from ...engines.effort import Effort
from ...problem.bilevel import Problem, violations
from ...problem.bilinear import Bilinear
from ...problem.conditions import Conditions, has_conditions
from ...problem.mixed import Draft
from ...problem.terms import Terms
from ...reformulations.reductions.chain import simplified
from ...tolerances import ACCURACY, NOISE
from ..route import RouteRun
from .faces import Faces
from .responses import Responses

RELAXATION_NODES = 50
TINY_SIZE = 12


def conditions_of(problem: Problem) -> Conditions | None:
    """Those of the simplified problem; None unless its followers are LPs."""
    if "conditions" not in problem.facts:
        form = simplified(problem)
        is_taken = form is not None and has_conditions(form.model) and form.model.is_followers.any()
        problem.facts["conditions"] = Conditions(form.model) if form and is_taken else None
    return problem.facts["conditions"]


def is_tiny(problem: Problem) -> bool:
    """Looking for structure would take longer than any search."""
    return problem.size <= TINY_SIZE


def holds(rows: Terms, equality: Array, point: Array) -> Array:
    return violations(rows.at(point), equality) <= NOISE * rows.magnitudes(1 + abs(point))


class Scout:
    def __init__(self, run: RouteRun) -> None:
        form = simplified(run.problem)
        assert form is not None
        self.run, self._form = run, form
        self.model: Bilinear = form.model
        for remark in form.remarks:
            run.step(remark)
        self._weight = float(run.problem.weights(run.problem.leader)[0])

    @property
    def point(self) -> Array | None:
        """The incumbent, in the simplified model's variables."""
        incumbent = self.run.found.incumbent
        return None if incumbent is None else incumbent.point[self._form.kept]

    @cached_property
    def conditions(self) -> Conditions:
        conditions = conditions_of(self.run.problem)
        assert conditions is not None
        return conditions

    @cached_property
    def responses(self) -> Responses:
        return Responses(self.conditions, self.run.engines)

    @cached_property
    def faces(self) -> Faces:
        return Faces(self.conditions, self.run.engines)

    @property
    def best(self) -> float:
        return self.run.best / self._weight

    @property
    def cutoff(self) -> float:
        return self.run.cutoff / self._weight

    @property
    def absolute_gap(self) -> float:
        return self.run.gaps[0] / self._weight

    def raise_bound(self, bound: float) -> None:
        self.run.raise_bound(bound * self._weight)

    def watch(self, best: float, bound: float) -> None:
        self.run.watch(best * self._weight, bound * self._weight)

    def value(self, point: Array) -> float:
        return float(self.model.objective.at(point[: self.model.size])[0])

    def offer(self, point: Array | None) -> bool:
        """Check a point if it would improve. True unless it is known to be no solution."""
        if point is None or not holds(self.model.rows, self.model.equality, point).all():
            return False
        if self.value(point) >= self.best - ACCURACY * abs(self.value(point)):
            return True
        return self.run.offer(self._form.undo(point), mend=False).ok

    def rounded(self, point: Array) -> Array:
        model, point = self.model, point.copy()
        own = point[: model.size]
        own[:] = np.clip(np.where(model.integer, own.round(), own), model.lower, model.upper)
        return point

    def follow(self, choice: Array, climbs: bool = True) -> bool:
        """Offer the true response to a choice, and the best point that a climb from it finds."""
        if self.model.is_game or (point := self.responses.at(self.rounded(choice))) is None:
            return False
        climbed = self.faces.climb(point, self.faces.priced(point)) if climbs else None
        return self.offer(climbed) or self.offer(point)

    def find_first_point(self, climbs: bool = True) -> None:
        if self.run.found.incumbent is None:
            any(self.follow(choice, climbs) for choice in self.choices())

    def choices(self) -> Iterator[Array]:
        """The start and the ends of the box, if the leader may take them; then a relaxation's."""
        model = self.model
        # A climb can move a continuous choice, so only rows on integers rule a start out.
        is_firm = ~model.rows.has(model.rows.mentions(~model.integer))
        for ends in (model.start, model.lower, model.upper):
            choice = self.rounded(np.where(np.isfinite(ends), ends, model.start))
            if holds(model.rows, model.equality, choice)[is_firm].all():
                yield choice
        draft = Draft(model.lower, model.upper, model.integer)
        draft.add_rows(model.rows, model.equality, is_cut=True)
        milp = draft.finished(model.objective.where(~model.objective.is_product))
        found = self.run.engines.mixed(milp, Effort(relative_gap=0.1, nodes=RELAXATION_NODES))
        if found.point is not None:
            yield found.point[: model.size]
