"""Split followers into their independent pieces, and a problem into its independent parts."""

from __future__ import annotations

from dataclasses import replace

from ..._libraries import Array, np
from ...analysis.parts import follower_pieces
from ...problem.bilinear import LEADER, Bilinear
from ...problem.terms import ONE, Terms
from .reduction import Reduced


def split_followers(model: Bilinear) -> Reduced:
    """Each piece becomes a follower, whose objective has only the terms that it can change."""
    owner, row_owner = follower_pieces(model)
    count = int(np.append(owner, row_owner).max(initial=LEADER)) + 1
    costs = model.prices.times(np.arange(model.size)).summed(owner, count)
    is_split = count > model.costs.count
    return Reduced(
        replace(model, owner=owner, row_owner=row_owner, costs=costs),
        f"Split the followers into {count} independent pieces." if is_split else "",
    )


def part_of(model: Bilinear, variables: Array, rows: Array) -> Bilinear:
    """The independent part under two masks, with its own terms of the leader's objective."""
    names = np.where(variables, variables.cumsum() - 1, ONE)
    values = Terms.variables(names).where(variables)
    objective = model.objective.where(model.objective.mentions(variables))
    return replace(model, objective=objective).with_rows(rows).with_variables(variables, values)
