"""Small random linear problems, with their optimum by vertex enumeration."""

import numpy as np
import pyomo.environ as pyo
from enumeration import best_vertex

from pyomo_bilevel import LowerLevel


def dot(coefficients, z):
    return sum(float(c) * v for c, v in zip(coefficients, z))


class Random:
    """Small integers, so that ties and degenerate vertices are common."""

    def __init__(self, seed, leaders=2, followers=2, objectives=1, box=5.0, is_open=False):
        rng, size = np.random.default_rng(seed), leaders + followers
        self.leaders, self.cost = leaders, rng.integers(-4, 5, size)
        self.costs = rng.integers(-3, 4, (objectives, followers))
        self.rows = rng.integers(-3, 4, (3, size)), rng.integers(-2, 9, 3)
        self.coupling = rng.integers(-2, 3, (seed % 2, size)), rng.integers(0, 5, seed % 2)
        self.equalities = int(seed % 5 == 0)
        self.upper = np.where(rng.random(size) < 0.7 * is_open, np.inf, box)

    def model(self, objective=None, pareto=None):
        m, size = pyo.ConcreteModel(), len(self.cost)
        m.z = pyo.Var(range(size), bounds=lambda _, k: (0, self.upper[k]))
        z = list(m.z.values())
        m.lower = LowerLevel(variables=z[self.leaders :], pareto=pareto)
        m.lower.cost = pyo.ObjectiveList()
        for cost in self.costs:
            m.lower.cost.add(dot(cost, z[self.leaders :]) + 0 * z[-1])
        m.cost = pyo.Objective(expr=objective(z) if objective else dot(self.cost, z))
        for block, rows, equalities in (
            (m.lower, self.rows, self.equalities),
            (m, self.coupling, 0),
        ):
            block.rows = pyo.ConstraintList()
            for k, (row, limit) in enumerate(zip(*rows)):
                block.rows.add((int(limit) if k < equalities else None, dot(row, z), int(limit)))
        return m

    def optimum(self, objective=None, weak=False, far=1e4):
        """The leader keeps every variable without an upper bound within `far`."""
        (matrix, limits), identity, count = self.rows, np.eye(len(self.cost)), self.equalities
        closed = np.isfinite(self.upper)
        follower = (
            np.vstack([matrix, -matrix[:count], -identity, identity[closed]]),
            np.concatenate([limits, -limits[:count], 0 * self.cost, self.upper[closed]]),
        )
        leader = (
            np.vstack([self.coupling[0], identity[~closed]]),
            np.append(self.coupling[1], [far] * (~closed).sum()),
        )
        return best_vertex(
            objective or (lambda z: self.cost @ z), self.leaders, self.costs, follower, leader, weak
        )
