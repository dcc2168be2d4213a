"""Search directions for the leader."""

from __future__ import annotations

from collections import deque

from ..._libraries import Array
from ...tolerances import STANDSTILL


class QuasiNewton:
    """Limited-memory BFGS. With no memory it gives the steepest descent direction."""

    def __init__(self, memory: int) -> None:
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=memory)

    def learn(self, move: Array, change: Array) -> None:
        if move @ change > STANDSTILL * ((move @ move) * (change @ change)) ** 0.5:
            self._pairs.append((move, change))

    def forget(self) -> bool:
        """Whether there was anything to forget."""
        had_pairs = bool(self._pairs)
        self._pairs.clear()
        return had_pairs

    def direction(self, slope: Array, is_free: Array) -> Array:
        """A descent direction that leaves the other variables on their bounds."""
        pairs = [(move * is_free, change * is_free) for move, change in self._pairs]
        bends = [move @ change for move, change in pairs]
        usable = [(*pair, bend) for pair, bend in zip(pairs, bends) if bend > 0]
        direction, weights = -slope * is_free, []
        for move, change, bend in reversed(usable):
            weights.append(move @ direction / bend)
            direction = direction - weights[-1] * change
        if usable:
            _, change, bend = usable[-1]
            direction = direction * (bend / (change @ change))
        for (move, change, bend), weight in zip(usable, reversed(weights)):
            direction = direction + (weight - change @ direction / bend) * move
        return direction
