"""Independent truth for small linear problems, from vertices and SciPy's LP solver."""

import itertools
import math

import numpy as np
from scipy.optimize import linprog


def vertices(matrix, limits):
    size = matrix.shape[1]
    for rows in map(list, itertools.combinations(range(len(matrix)), size)):
        if abs(np.linalg.det(matrix[rows])) > 1e-9:
            point = np.linalg.solve(matrix[rows], limits[rows])
            if (matrix @ point <= limits + 1e-9).all():
                yield point


def is_response(point, leaders, costs, matrix, limits, weak=False):
    """Whether no response dominates the point's; with one row of costs, whether it is optimal."""
    y, gains = point[leaders:], np.ones((len(costs), 1)) if weak else np.eye(len(costs))
    rows = np.block(
        [[matrix[:, leaders:], np.zeros((len(matrix), gains.shape[1]))], [costs, gains]]
    )
    sides = np.append(limits - matrix[:, :leaders] @ point[:leaders], costs @ y) + 1e-11
    bounds = [(None, None)] * len(y) + [(0, 1)] * gains.shape[1]
    return (
        linprog(np.append(0 * y, -np.ones(gains.shape[1])), rows, sides, bounds=bounds).fun > -1e-7
    )


def best_vertex(objective, leaders, costs, follower, leader, weak=False):
    """The optimum, which a concave objective takes at a vertex. Levels are (matrix, limits)."""
    whole = np.vstack([follower[0], leader[0]]), np.append(follower[1], leader[1])
    for point in sorted(vertices(*whole), key=objective):
        if is_response(point, leaders, costs, *follower, weak):
            return objective(point)
    return math.inf
