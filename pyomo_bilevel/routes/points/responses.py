"""The followers' LPs at any choice of the leader, kept warm."""

from __future__ import annotations

from ..._libraries import Array, np
from ...engines.solution import Solution
from ...engines.toolbox import Engines
from ...problem.bilinear import LEADER
from ...problem.conditions import Conditions
from ...tolerances import CANCELLATION, CERTIFICATE


class Responses:
    """All followers as one LP, so they must not read each other's variables."""

    def __init__(self, conditions: Conditions, engines: Engines) -> None:
        self._conditions, model = conditions, conditions.model
        (self.own,) = model.is_followers.nonzero()
        self._rows, self._is_equality = (
            model.follower_rows,
            model.equality[model.row_owner != LEADER],
        )
        self._offsets = conditions.offsets.take(conditions.is_row)
        self.program = engines.linear(
            self._rows.matrix(model.size)[:, self.own],
            -np.inf,
            np.inf,
            model.lower[self.own],
            model.upper[self.own],
        )

    def solve(self, point: Array) -> Solution:
        """Over the followers' variables alone."""
        model, program = self._conditions.model, self.program
        point = point[: model.size]
        if self._rows.is_product.any():
            held = self._rows.holding(~model.is_followers, point)
            program.matrix = held.matrix(model.size)[:, self.own]
        limits, cost = -self._offsets.at(point), model.prices.at(point)[self.own]
        # A choice on the edge of the feasible ones may be past it by rounding.
        for rounding in (0.0, CANCELLATION * self._offsets.magnitudes(1 + abs(point))):
            program.row_upper = limits + rounding
            program.row_lower = np.where(self._is_equality, limits - rounding, -np.inf)
            if (found := program.solve(cost)).status != "infeasible":
                break
        return found

    def at(self, point: Array) -> Array | None:
        """The leader's choice with an optimal response, and then that response's multipliers."""
        conditions, model = self._conditions, self._conditions.model
        if (found := self.solve(point)).status != "optimal":
            return None
        whole = np.append(point[: model.size], np.zeros(conditions.count))
        whole[self.own], whole[conditions.multipliers[conditions.is_row]] = (
            found.point,
            found.multipliers,
        )
        reduced = conditions.stationarity.at(whole)
        reduced *= abs(reduced) > CERTIFICATE * conditions.stationarity.magnitudes(whole)
        on_bounds = np.append(reduced[conditions.lows], -reduced[conditions.highs])
        whole[conditions.multipliers[~conditions.is_row]] = on_bounds.clip(0)
        whole[: model.size] = conditions.duals.at(whole)
        return whole
