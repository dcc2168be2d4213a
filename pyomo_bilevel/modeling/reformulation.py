"""The block that a transformation adds to a model."""

from __future__ import annotations

from typing import Any

from pyomo.core.base.block import Block, ScalarBlock
from pyomo.core.base.constraint import ScalarConstraint

PAIRS_ADVICE = (
    "This solver skips the Complementarity components. First apply a transformation such as "
    "mpec.simple_nonlinear, or give bilevel.kkt the option complementarity=sos1 or big_m"
)


class PairsGuard(ScalarConstraint):
    """A constraint on a Param without a value, which fails with the Param's name as advice.

    It is active only while the block's Complementarity is. Each mpec transformation turns that
    into a Block, and so lifts the guard.
    """

    @property
    def active(self) -> bool:
        pairs = self.parent_block().component("complementarity")
        return self._active and pairs is not None and pairs.active and pairs.ctype is not Block


class Reformulation(ScalarBlock):
    """Holds what a transformation added, and traces its multipliers to the user's components."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        ScalarBlock.__init__(self, *arguments, **keywords)
        self._retired: list[Any] = []  # the components that the transformation deactivated
        self._sources: dict[str, Any] = {}  # the user's constraints and variables, by name
        self._names: dict[int, str] = {}  # the reverse, by id; rebuilt when it is out of date

    def multiplier_of(self, component: Any, side: str | None = None) -> Any:
        """The multiplier of a follower's constraint, or of a bound of its variable.

        `side` is 'lower' or 'upper', and is needed only where both sides are bounded.
        """
        if self._sources.get(self._names.get(id(component), "")) is not component:
            self._names = {id(source): name for name, source in self._sources.items()}
        name = self._names.get(id(component))
        multipliers: Any = self.component("multiplier") or {}
        sides = [side] if side else ["lower", "upper", "equal"]
        found = [multipliers[name, s] for s in sides if (name, s) in multipliers]
        if len(found) > 1:
            raise ValueError(f"'{name}' has two multipliers: pass side='lower' or side='upper'.")
        if not found:
            where = f"the {side} side of " if side else ""
            raise ValueError(f"'{self.name}' has no multiplier for {where}'{component.name}'.")
        return found[0]

    def source_of(self, multiplier: Any) -> tuple[Any, str]:
        """The constraint or variable of a multiplier, and 'lower', 'upper' or 'equal'."""
        if multiplier.parent_block() is not self or multiplier.parent_component().local_name != (
            "multiplier"
        ):
            raise ValueError(f"'{multiplier.name}' is not a multiplier of '{self.name}'.")
        name, side = multiplier.index()
        return self._sources[name], side
