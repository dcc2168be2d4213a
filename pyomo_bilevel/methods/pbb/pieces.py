"""Faces of the two polyhedra on which the branch and bound runs."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from ..._libraries import Array, np
from ...problem import linalg
from ...problem.linalg import unit_vector
from ...running.polyhedra import Polyhedra
from ...tolerances import NOISE


class Piece(NamedTuple):
    tight: Array
    unpriced: Array
    bound: float
    growth: Array | None  # of the slacks along a ray on which the leader gains without end

    @property
    def fixed(self) -> int:
        return int(self.tight.sum() + self.unpriced.sum())


def pieces(polyhedra: Polyhedra, is_linear: bool) -> Iterator[Piece]:
    """Pieces that cover the problem. One is enough unless the relaxation is unbounded.

    A ray is removed by making tight, in turn, each slack that grows along it. What is left has
    no multiplier on any of them, and so keeps the ray.
    """
    none = np.zeros(polyhedra.pairs, dtype=bool)
    waiting = [(none, none)]
    while waiting:
        tight, unpriced = waiting.pop()
        relaxed = polyhedra.relax(tight)
        if "infeasible" in (relaxed.status, polyhedra.price(0.0 * none, unpriced).status):
            continue
        growth = polyhedra.descent_ray(tight) if relaxed.status == "unbounded" else None
        if growth is not None:
            for pair in np.flatnonzero((growth > 0) & ~unpriced):
                is_pair = np.arange(len(none)) == pair
                waiting.append((tight | is_pair, unpriced))
                unpriced = unpriced | is_pair
        is_bounded = relaxed.status == "optimal" and is_linear
        yield Piece(tight, unpriced, relaxed.objective if is_bounded else -math.inf, growth)


def narrowed(polyhedra: Polyhedra, piece: Piece, cutoff: float) -> Piece:
    """The piece without multipliers on rows that no point below the cutoff makes tight, and with
    the rows tight that always have a multiplier. Each such row is one dimension less to search."""
    form, tight, unpriced = polyhedra.form, piece.tight.copy(), piece.unpriced.copy()
    program, normals = polyhedra.primal_program(form.cost), linalg.dense(form.normals)
    program.row_upper[-1] = cutoff - form.constant
    while True:
        settled = tight.sum() + unpriced.sum()
        polyhedra.restrict(program, tight)
        untested = ~(tight | unpriced | form.is_free)
        while untested.any():
            untested[pair := untested.argmax()] = False
            found = program.lower_bound(-normals[pair])
            if found.status == "infeasible":
                return piece._replace(bound=cutoff)
            if found.status == "optimal":
                slacks = polyhedra.slacks(found.primal)
                unpriced[pair] = slacks[pair] > NOISE
                untested &= slacks > 0
        untested = ~(tight | unpriced | form.is_free)
        while untested.any():
            untested[pair := untested.argmax()] = False
            found = polyhedra.price(unit_vector(len(tight), pair), unpriced)
            if found.status == "optimal":
                tight[pair] = found.objective > NOISE
                untested &= found.primal > 0
        if tight.sum() + unpriced.sum() == settled:
            return piece._replace(tight=tight, unpriced=unpriced)
