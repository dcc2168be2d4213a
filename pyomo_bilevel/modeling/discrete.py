"""Disjunctions, logic, SOS and complementarity as rows over binaries, on a copy of the model.

Every M comes from bounds. Where there is none, a row is multiplied by its binary instead.
"""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

from pyomo.common.collections import ComponentMap
from pyomo.common.modeling import unique_component_name
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core import (
    Binary,
    Block,
    BooleanVar,
    Constraint,
    ConstraintList,
    LogicalConstraint,
    SOSConstraint,
    Suffix,
    TransformationFactory,
    Var,
)
from pyomo.gdp import Disjunct, Disjunction, GDP_Error
from pyomo.mpec import Complementarity
from pyomo.repn import generate_standard_repn

from .._errors import ModelError, UnsupportedModelError
from .blocks import LowerLevelData, follower_of
from .components import user_blocks

_KINDS = (Disjunction, Disjunct, LogicalConstraint, SOSConstraint, Complementarity)
_INSIDE = (Block, Disjunct)


class Expanded(NamedTuple):
    model: Any
    origins: ComponentMap  # the user's component for each of the copy's that has one


def _active(model: Any, *kinds: Any) -> list[Any]:
    """On the user's own blocks, outside any Disjunct."""
    return [
        member
        for block in user_blocks(model)[0]
        for present in [block.collect_ctypes(descend_into=False)]
        for kind in kinds
        if kind in present
        for member in block.component_data_objects(kind, active=True, descend_into=False)
    ]


def _everything(model: Any, *kinds: Any) -> list[Any]:
    return list(model.component_data_objects(kinds, descend_into=_INSIDE))


def expanded(model: Any) -> Expanded | None:
    """None if the model has no such component."""
    if not _active(model, *_KINDS):
        return None
    _require_clear_owners(model)
    copy, kinds = model.clone(), (Var, BooleanVar, Constraint)
    origins = ComponentMap(zip(_everything(copy, *kinds), _everything(model, *kinds)))
    for flag in _everything(copy, BooleanVar):
        if flag.get_associated_binary() is None:
            origins[_add_binary(flag)] = origins[flag]
    for suffix in list(copy.component_objects(Suffix, descend_into=_INSIDE)):
        if suffix.local_name == "BigM":  # the user's M is a guess too
            suffix.parent_block().del_component(suffix)
    for added in user_blocks(copy)[1]:
        for pairs in added.component_objects(Complementarity):
            pairs.deactivate()
    try:
        if _active(copy, Complementarity):
            TransformationFactory("mpec.simple_disjunction").apply_to(copy)
        if logic := _active(copy, LogicalConstraint):
            TransformationFactory("contrib.logical_to_disjunctive").apply_to(copy, targets=logic)
        _write_sets(copy)
        _write_disjunctions(copy)
    except (GDP_Error, ValueError, RuntimeError, NotImplementedError) as error:
        raise UnsupportedModelError(
            f"Pyomo could not write the model's logic with binary variables: {error}"
        ) from error
    return Expanded(copy, origins)


def _require_clear_owners(model: Any) -> None:
    for pairs in _active(model, Complementarity):
        if (follower := follower_of(pairs)) is not None:
            raise UnsupportedModelError(
                f"The follower '{follower.name}' holds the Complementarity '{pairs.name}', which "
                "would be a third level. Move it to the leader, or write it as a Disjunction."
            )
    for disjunction in _active(model, Disjunction):
        for disjunct in disjunction.disjuncts:
            if follower_of(disjunct) is not follower_of(disjunction):
                raise ModelError(
                    f"'{disjunction.name}' and its Disjunct '{disjunct.name}' belong to different "
                    "levels. Declare both in the one that chooses."
                )
    for disjunct in _active(model, Disjunct):
        for block in disjunct.component_data_objects(Block, active=True, descend_into=_INSIDE):
            if isinstance(block, LowerLevelData):
                raise UnsupportedModelError(
                    f"The follower '{block.name}' stands in a Disjunct. Move it out."
                )


def _add(block: Any, name: str, component: Any) -> Any:
    block.add_component(unique_component_name(block, name), component)
    return component


def _add_binary(flag: Any) -> Any:
    """Beside the BooleanVar, so that it has the same owner. Pyomo would put it beside its use."""
    binary = _add(flag.parent_block(), f"{flag.local_name}_as_binary", Var(domain=Binary))
    binary.set_value(None if flag.value is None else int(flag.value))
    binary.fixed = flag.fixed
    flag.associate_binary_var(binary)
    return binary


def _write_disjunctions(model: Any) -> None:
    bounded, unbounded = list[Any](), list[Any]()
    for disjunction in _active(model, Disjunction):
        rows = (
            row
            for disjunct in disjunction.disjuncts
            for row in disjunct.component_data_objects(
                Constraint, active=True, descend_into=_INSIDE
            )
        )
        (bounded if all(map(_has_m, rows)) else unbounded).append(disjunction)
    if bounded:
        TransformationFactory("gdp.bigm").apply_to(
            model, targets=bounded, assume_fixed_vars_permanent=True
        )
    if unbounded:
        TransformationFactory("gdp.binary_multiplication").apply_to(model, targets=unbounded)


def _has_m(row: Any) -> bool:
    least, most = compute_bounds_on_expr(row.body)
    return (least is not None or not row.has_lb()) and (most is not None or not row.has_ub())


def _write_sets(model: Any) -> None:
    """In an SOS of level k, the nonzeros lie in one window of k neighbours."""
    if not (sets := _active(model, SOSConstraint)):
        return
    box = _implied_bounds(model, sets)
    for each in sets:
        members = [variable for variable, _ in sorted(each.get_items(), key=lambda item: item[1])]
        each.deactivate()
        if (count := len(members) - each.level) <= 0:
            continue
        block = _add(each.parent_block(), f"{each.local_name}_as_binaries", Block(concrete=True))
        # Each binary says that the window begins after a member, so a branch halves the set.
        block.is_past, block.rows = Var(range(count), domain=Binary), ConstraintList()
        steps = [*[1] * each.level, *block.is_past.values(), *[0] * each.level]
        for earlier, later in itertools.pairwise(block.is_past.values()):
            block.rows.add(later <= earlier)
        for k, variable in enumerate(members):
            is_open = steps[k] - steps[k + each.level]
            low, high = box[follower_of(each)][variable]
            if not math.isfinite(high - low):
                block.rows.add(variable * (1 - is_open) == 0)
                continue
            if high > 0:
                block.rows.add(variable <= high * is_open)
            if low < 0:
                block.rows.add(variable >= low * is_open)


def _ends(variable: Any) -> tuple[float, float]:
    low, high = (variable.value,) * 2 if variable.fixed else variable.bounds
    return -math.inf if low is None else low, math.inf if high is None else high


def _implied_bounds(model: Any, sets: list[Any]) -> ComponentMap:
    """For each level, the bounds of its sets' members, with what one of its linear rows implies.
    Piecewise bounds its weights only by their sum."""
    boxes = ComponentMap()
    for each in sets:
        box = boxes.setdefault(follower_of(each), ComponentMap())
        box.update((variable, _ends(variable)) for variable in each.get_variables())
    for row in _active(model, Constraint):
        if (box := boxes.get(follower_of(row))) is None:
            continue
        form = generate_standard_repn(row.body, quadratic=False)
        if not form.is_linear() or not any(variable in box for variable in form.linear_vars):
            continue
        for sign, side in (1, row.ub), (-1, row.lb):
            terms = [(sign * c, v) for c, v in zip(form.linear_coefs, form.linear_vars) if c]
            least = [c * _ends(v)[c < 0] for c, v in terms]
            if side is not None and math.isfinite(
                room := sign * (side - form.constant) - sum(least)
            ):
                for c, v in (term for term in terms if term[1] in box):
                    (low, high), limit = box[v], _ends(v)[c < 0] + room / c
                    box[v] = (low, min(high, limit)) if c > 0 else (max(low, limit), high)
    return boxes
