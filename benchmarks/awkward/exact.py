"""Linear programs in fractions, by enumerating vertices. A row is (coefficients, limit): <=."""

import itertools
from fractions import Fraction


def dot(coefficients, values):
    return sum(c * v for c, v in zip(coefficients, values))


def _meeting_point(rows):
    """By Gauss-Jordan elimination; None if the rows do not meet in one point."""
    table = [[Fraction(entry) for entry in (*coefficients, limit)] for coefficients, limit in rows]
    for k in range(len(table)):
        pivot = next((i for i in range(k, len(table)) if table[i][k]), None)
        if pivot is None:
            return None
        table[k], table[pivot] = table[pivot], table[k]
        table[k] = [entry / table[k][k] for entry in table[k]]
        for i, row in enumerate(table):
            if i != k and row[k]:
                table[i] = [a - row[k] * b for a, b in zip(row, table[k])]
    return tuple(row[-1] for row in table)


def box(uppers):
    """The rows of 0 <= z <= uppers."""
    units = [[int(j == k) for j in range(len(uppers))] for k in range(len(uppers))]
    return [*zip(units, uppers), *(([-c for c in unit], 0) for unit in units)]


def satisfies(rows, point):
    return all(dot(coefficients, point) <= limit for coefficients, limit in rows)


def vertices(rows):
    points = map(_meeting_point, itertools.combinations(rows, len(rows[0][0])))
    return sorted({point for point in points if point is not None and satisfies(rows, point)})


def given(rows, first):
    """The rows over the remaining variables, with the first ones at these values."""
    return [(row[len(first) :], limit - dot(row, first)) for row, limit in rows]


def least(points, cost):
    """The points at which a linear cost is least."""
    values = [dot(cost, point) for point in points]
    return [point for point, value in zip(points, values) if value == min(values)]
