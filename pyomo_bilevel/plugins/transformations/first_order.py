"""bilevel.high_point, bilevel.kkt, bilevel.optimality_system and bilevel.duality_gap."""

from __future__ import annotations

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

from pyomo.core import Expression, TransformationFactory

from ..._errors import UnsupportedModelError
from ..._libraries import Array, np
from ...analysis import structure
from ...analysis.requirements import (
    require_continuous,
    require_independent,
    require_no_duals,
    require_plain,
)
from ...engines.clock import Clock
from ...engines.toolbox import Engines
from ...modeling.reader import Reading
from ...modeling.writer import BlockWriter
from ...problem.bilevel import Problem
from ...problem.program import Program
from ...reformulations import complementarity
from ...reformulations.duality_gap import duality_gap
from ...reformulations.high_point import high_point
from ...reformulations.kkt import kkt
from ...reformulations.optimality_system import as_equations, as_least_squares, optimality_system
from ...reformulations.rewritten import linearized
from ...running.big_m import big_ms
from ...running.method import Option, boolean, nonnegative, one_of, positive
from ...tolerances import ACCURACY
from ...verification.efficiency import ratios
from .base import BilevelTransformation, first_doubt, linear_conditions


def _bounds(value: Any) -> Any:
    """One number, or (name, number) pairs from a mapping by component."""
    if isinstance(value, Mapping):
        return [(getattr(key, "name", key), positive(bound)) for key, bound in value.items()]
    return positive(value)


def complementarity_options(default: str) -> tuple[Option, ...]:
    kinds = ("mpec", "fischer_burmeister", "relaxed", "sos1", "big_m")
    return (
        Option(
            "complementarity", default, one_of(*kinds), ", ".join(f"`'{k}'`" for k in kinds) + "."
        ),
        Option(
            "smoothing",
            1e-9,
            nonnegative,
            "For `'fischer_burmeister'`: each product's value; a mutable Param.",
        ),
        Option(
            "relaxation",
            1e-9,
            nonnegative,
            "For `'relaxed'`: each product's limit; a mutable Param.",
        ),
        Option(
            "big_m",
            None,
            _bounds,
            "For `'big_m'`: a bound on multipliers and slacks, where none is derived.",
        ),
    )


class WithComplementarity(BilevelTransformation):
    """A transformation whose program has pairs."""

    def _encoded(self, problem: Problem, program: Program, options: SimpleNamespace) -> Program:
        if options.complementarity == "fischer_burmeister":
            return complementarity.fischer_burmeister(program, options.smoothing)
        if options.complementarity == "relaxed":
            return complementarity.relaxed(program, options.relaxation)
        if options.complementarity == "big_m" and len(program.paired):
            return complementarity.big_m(program, *self._big_ms(problem, program, options.big_m))
        return program

    def _big_ms(self, problem: Problem, program: Program, given: Any) -> list[Array]:
        labels, engines = program.without_pairs()[1], Engines(Clock())
        fallback = np.full(len(labels), given if isinstance(given, float) else np.inf)
        for key, bound in given if isinstance(given, list) else ():
            matches = [name == key or name.startswith(f"{key}[") for name, _ in labels]
            if not any(matches):
                raise ValueError(f"The option 'big_m' names '{key}', which has no multiplier.")
            fallback[matches] = bound
        found, is_guessed = [], False
        for what, bounds in zip(("multiplier", "slack"), big_ms(problem, program, engines)):
            derived = bounds * (1 + ACCURACY)
            is_guessed = is_guessed or np.isinf(derived).any()
            found.append(np.where(np.isfinite(derived), derived, fallback))
            for k in np.flatnonzero(np.isinf(found[-1]))[:1]:
                raise UnsupportedModelError(
                    f"No valid bound can be derived for the {what} of '{labels[k].name}', and a "
                    "guess could cut off the optimum. Pass one that you know to be valid as "
                    "big_m=, or use complementarity='sos1' or the solver bilevel_global."
                )
        if is_guessed:
            self._warn("It is exact only if the given big_m is valid, which cannot be checked.")
        if len(problem.values):
            self._warn(
                "The derived bounds hold for the current Param values; transform again "
                "after a change."
            )
        return found

    def _finish(self, writer: BlockWriter, reading: Reading, options: SimpleNamespace) -> None:
        if len(writer.program.paired):
            (
                writer.write_pairs_as_mpec
                if options.complementarity == "mpec"
                else writer.write_pairs_as_sos1
            )()


@TransformationFactory.register("bilevel.high_point", doc="Drop the followers' optimality.")
class HighPoint(BilevelTransformation):
    _name = "bilevel.high_point"

    def _program(self, reading: Reading, options: SimpleNamespace) -> Program:
        require_independent(reading.problem, self._name)
        require_no_duals(reading.problem, self._name)
        return high_point(reading.problem)


@TransformationFactory.register("bilevel.kkt", doc="Replace each follower by its KKT conditions.")
class Kkt(WithComplementarity):
    _name = "bilevel.kkt"
    _options = (
        *complementarity_options("mpec"),
        Option("linearize", False, boolean, "Replace the leader's products by exact linear terms."),
    )

    def _program(self, reading: Reading, options: SimpleNamespace) -> Program:
        problem = reading.problem
        require_continuous(problem, self._name, *problem.followers)
        for follower in problem.followers:
            if follower.pareto:
                ratios(problem, follower)
        program = kkt(problem)
        if options.linearize:
            conditions = linear_conditions(problem, f"{self._name} with linearize=True")
            program = self._adopt(linearized(problem, conditions), options)
        program = self._encoded(problem, program, options)
        if doubt := first_doubt(problem):
            self._warn(doubt)
        return program


@TransformationFactory.register(
    "bilevel.optimality_system", doc="The system of Fliege, Tin and Zemkoho."
)
class OptimalitySystem(BilevelTransformation):
    _name = "bilevel.optimality_system"
    _has_leaders_objective = False
    _options = (
        Option("penalty", 1.0, positive, "Lambda; a mutable Param."),
        Option("smoothing", 1e-11, nonnegative, "Mu; a mutable Param. Zero gives (2.16)."),
        Option(
            "form",
            "least_squares",
            one_of("least_squares", "equations"),
            "`'least_squares'` minimizes the residual; `'equations'` states each as a constraint.",
        ),
    )

    def _program(self, reading: Reading, options: SimpleNamespace) -> Program:
        require_plain(reading.problem, self._name)
        options.system = optimality_system(reading.problem, options.penalty, options.smoothing)
        if doubt := first_doubt(reading.problem):
            self._warn(doubt)
        return (as_equations if options.form == "equations" else as_least_squares)(options.system)

    def _finish(self, writer: BlockWriter, reading: Reading, options: SimpleNamespace) -> None:
        labels = options.system.labels
        residuals = dict(zip(labels, writer.translate(options.system.residuals)))
        writer.add("residual", Expression, labels, initialize=residuals)


@TransformationFactory.register("bilevel.duality_gap", doc="The dual form of Quy and Muu.")
class DualityGap(BilevelTransformation):
    _name = "bilevel.duality_gap"
    _options = (
        Option(
            "penalty",
            None,
            positive,
            "Price the gap in the objective, as a mutable Param, instead of constraining it.",
        ),
    )

    def _program(self, reading: Reading, options: SimpleNamespace) -> Program:
        problem = reading.problem
        require_continuous(problem, self._name, *problem.followers)
        require_independent(problem, self._name)
        for follower in problem.followers:
            for k in np.flatnonzero(~structure.analysis(problem, follower).affine)[:1]:
                raise UnsupportedModelError(
                    f"{self._name} needs a linear follower, and "
                    f"'{follower.function_name(int(k))}' is "
                    "not linear. Use bilevel.value_function with method='dual', or bilevel.kkt."
                )
        if options.penalty is not None:
            self._warn("With a penalty it is a relaxation, exact only if the gap ends at zero.")
        return duality_gap(problem, options.penalty)
