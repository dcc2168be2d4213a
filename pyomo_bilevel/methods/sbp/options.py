"""The options of bilevel_sbp."""

from __future__ import annotations

from dataclasses import dataclass

from ...running.declaration import finite_number, fraction, option, positive, whole
from ...running.options import PaperOptions


@dataclass(frozen=True)
class SbpOptions(PaperOptions):
    tol: float = option(1e-6, positive, "Epsilon of the stopping rules.", paper=1e-7)
    max_iter: int = option(100, whole(0), "Most level-set subproblems.", paper=1000)
    gradient_steps: int = option(
        500, whole(1), "Most projected gradient steps before each.", paper=1
    )
    follower_optimum: float | None = option(
        None, finite_number, "The follower's optimal value, if known: selects rule (A)."
    )
    eta: float | None = option(
        None, fraction, "The slack of iteration k = 0, 1, ... is this to the power k.", paper=0.1
    )
    step_length: float = option(
        1.0, positive, "The gradient's factor before projection (beta).", only="paper"
    )
