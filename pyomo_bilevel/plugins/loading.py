"""Put a result's values and duals into the user's model."""

from __future__ import annotations

from typing import Any

from pyomo.core import BooleanVar, Suffix, SymbolMap
from pyomo.opt import SolverStatus

from ..modeling.reader import Reading


def dual_suffixes(model: Any) -> list[Any]:
    """Those that ask for duals, on any block."""
    suffixes = model.component_objects(Suffix, active=True)
    return [
        suffix for suffix in suffixes if suffix.local_name == "dual" and suffix.import_enabled()
    ]


def symbols_of(reading: Reading, results: Any) -> Any:
    """It spares Pyomo a search through every name, which would also miss those in Disjuncts."""
    named = dict(zip(reading.problem.names, reading.variables))
    if results.solution(0).constraint:
        for level in reading.components.levels[1:]:
            extras = [variable for _, variable in level.block._dual_links] + level.constraints
            named |= {component.name: component for component in extras}
    symbols = SymbolMap()
    origins = ((reading.origin(component), name) for name, component in named.items())
    symbols.addSymbols((origin, name) for origin, name in origins if origin is not None)
    return symbols


def follow_binaries(reading: Reading) -> None:
    """Set each BooleanVar that the user has associated with a binary."""
    for flag in reading.origins.values() if reading.origins is not None else ():
        binary = flag.get_associated_binary() if flag.ctype is BooleanVar else None
        if binary is not None and binary.value is not None and not flag.fixed:
            flag.set_value(binary.value > 0.5)


def load(model: Any, reading: Reading, results: Any, suffixes: list[Any]) -> None:
    by_name = results._smap.bySymbol
    duals = [
        (by_name[name], entry["Dual"]) for name, entry in results.solution(0).constraint.items()
    ]
    status, results.solver.status = results.solver.status, SolverStatus.ok  # or Pyomo warns
    model.model().solutions.load_from(results)
    results.solver.status = status
    follow_binaries(reading)
    for suffix in suffixes:
        if (block := suffix.parent_block()) is not model.model():  # Pyomo fills only the model's
            suffix.clear()
            suffix.update((row, dual) for row, dual in duals if _is_within(row, block))


def _is_within(component: Any, block: Any) -> bool:
    while component is not None and component is not block:
        component = component.parent_block()
    return component is block
