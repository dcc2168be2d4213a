"""The independent pieces of a follower, and the independent parts of a problem."""

from __future__ import annotations

from .._libraries import Array, graphs, np, sparse
from ..problem.bilinear import LEADER, Bilinear
from ..problem.terms import ONE


def components(size: int, first: Array, second: Array) -> Array:
    """For each node of a graph with these edges, the number of its connected component."""
    edges = sparse.coo_array((np.ones(len(first)), (first, second)), shape=(size, size))
    return graphs.connected_components(edges, directed=False)[1].astype(int)


def follower_pieces(model: Bilinear) -> tuple[Array, Array]:
    """The piece of each variable and of each row, or LEADER. No row joins two pieces."""
    own = model.split(model.rows, model.row_owner)[0]
    joins = (own != ONE) & (model.row_owner[model.rows.row] != LEADER)
    labels = components(
        model.size + model.rows.count, own[joins], model.size + model.rows.row[joins]
    )
    is_followers = np.append(model.owner, model.row_owner) != LEADER
    pieces = np.full(len(labels), LEADER)
    pieces[is_followers] = np.unique(labels[is_followers], return_inverse=True)[1]
    return pieces[: model.size], pieces[model.size :]


def problem_parts(model: Bilinear) -> tuple[Array, Array]:
    """The part of each variable and of each row. Only the leader's sum joins two parts.

    Whatever has no follower's variable in it is gathered in the first part.
    """
    size, rows, links = model.size, model.rows, model.links
    edges = [
        (rows.left, size + rows.row),
        (rows.right, size + rows.row),
        (links.variable, size + links.row),
        (model.objective.left, model.objective.right),
        (model.prices.left, model.prices.row),
    ]
    first, second = map(np.concatenate, zip(*edges))
    is_edge = (first != ONE) & (second != ONE)
    labels = components(size + rows.count, first[is_edge], second[is_edge])
    with_followers = np.unique(labels[:size][model.is_followers])
    numbers = np.zeros(len(labels), dtype=int)
    numbers[with_followers] = np.arange(len(with_followers))
    return numbers[labels[:size]], numbers[labels[size:]]
