"""The optimality conditions of linear followers, as numbers."""

from __future__ import annotations

from functools import cached_property

from .._libraries import Array, np
from .bilevel import Label
from .bilinear import LEADER, Bilinear
from .terms import ONE, Terms


class Conditions:
    """Over the model's variables, followed by one multiplier for each of `constraints`.

    The constraints are the followers' rows, their lower bounds and their upper bounds. Constraint
    i is the sum over j of coefficient(i, j) * y[j], plus `offsets`[i], in which the follower has
    no say.
    """

    def __init__(self, model: Bilinear) -> None:
        self.model, is_row = model, model.row_owner != LEADER
        (self.lows,) = (model.is_followers & np.isfinite(model.lower)).nonzero()
        (self.highs,) = (model.is_followers & np.isfinite(model.upper)).nonzero()
        bounded = np.concatenate([self.lows, self.highs])
        signs = np.repeat([-1.0, 1.0], [len(self.lows), len(self.highs)])
        limits = np.concatenate([model.lower[self.lows], model.upper[self.highs]])
        bounds = (Terms.variables(bounded) - Terms.constants(limits)).scaled(signs)
        self.constraints = Terms.stack([model.follower_rows, bounds])
        self.count, self.size = self.constraints.count, model.size + self.constraints.count
        self.multipliers = np.arange(model.size, self.size)
        self.is_free = np.append(model.equality[is_row], np.zeros(len(bounded), dtype=bool))
        self.owner = np.append(model.row_owner[is_row], model.owner[bounded])
        self.is_row = np.arange(self.count) < model.follower_rows.count
        self.linked = (is_row.cumsum() - 1)[model.links.row]
        own, other = model.split(self.constraints, self.owner)
        is_own = own != ONE
        self.offsets = self.constraints.where(~is_own)
        # One entry for each coefficient: its constraint, variable, other factor and weight.
        self.entry_row, self.entry_variable = self.constraints.row[is_own], own[is_own]
        self.entry_factor, self.entry_weight = other[is_own], self.constraints.weight[is_own]

    @cached_property
    def labels(self) -> list[Label]:
        names = self.model.names
        return [
            *self.model.labels[self.model.row_owner != LEADER],
            *(Label(name, "lower") for name in names[self.lows]),
            *(Label(name, "upper") for name in names[self.highs]),
        ]

    @cached_property
    def lower(self) -> Array:
        return np.append(self.model.lower, np.where(self.is_free, -np.inf, 0.0))

    @cached_property
    def upper(self) -> Array:
        return np.append(self.model.upper, np.full(self.count, np.inf))

    @cached_property
    def stationarity(self) -> Terms:
        """For each variable of the model; zero for the leader's."""
        multipliers = self.multipliers[self.entry_row]
        pulls = self.entry_variable, multipliers, self.entry_factor, self.entry_weight
        return self.model.prices + Terms.of(self.model.size, *pulls)

    @cached_property
    def dual_values(self) -> Terms:
        """Each follower's dual objective, which stationarity keeps below its own."""
        return self.offsets.times(self.multipliers).summed(self.owner, self.model.costs.count)

    @cached_property
    def gaps(self) -> Terms:
        """Zero exactly when a feasible response and feasible multipliers are both optimal."""
        model = self.model
        values = model.prices.times(np.arange(model.size)).summed(model.owner, model.costs.count)
        return values - self.dual_values

    @cached_property
    def duals(self) -> Terms:
        """Every variable as itself, except that a dual_of variable is its multipliers."""
        model = self.model
        ones = np.full(len(self.linked), ONE)
        entries = model.links.variable, self.multipliers[self.linked], ones, model.links.factor
        return Terms.variables(np.arange(model.size)).where(~model.is_dual) + Terms.of(
            model.size, *entries
        )

    @cached_property
    def dual_definitions(self) -> Terms:
        (variables,) = self.model.is_dual.nonzero()
        return Terms.variables(variables) - self.duals.take(variables)

    @cached_property
    def is_bound(self) -> Array:
        """Which constraints limit one variable from one side, perhaps by the leader's choice."""
        is_single = np.bincount(self.entry_row, minlength=self.count) == 1
        is_single[self.entry_row[self.entry_factor != ONE]] = False
        is_single[self.linked] = False
        return is_single & ~self.is_free

    @cached_property
    def has_duals(self) -> Array:
        """Which followers have a multiplier that the leader uses."""
        return np.bincount(self.owner[self.linked], minlength=self.model.costs.count) > 0

    def followers_with(self, constraints: Array) -> Array:
        """Which followers have one of the constraints at some positions, or under a mask."""
        return np.bincount(self.owner[constraints], minlength=self.model.costs.count) > 0


def has_conditions(model: Bilinear) -> bool:
    """Whether the followers are continuous, and their duality gaps of degree two at most."""
    rows, owners = model.follower_rows, model.row_owner[model.row_owner != LEADER]
    return not (
        model.integer[model.is_followers].any()
        or (rows.is_product & (model.split(rows, owners)[0] == ONE)).any()
    )
