"""The gap options of the methods that prove optimality."""

from __future__ import annotations

from .method import Option, nonnegative, tolerance
from .run import Run

OPTIONS = (
    tolerance(None, "Sets both gaps at once."),
    Option(
        "absolute_gap", None, nonnegative, "Gap that counts as a proof; 1e-6 if linear, else 1e-4."
    ),
    Option("relative_gap", None, nonnegative, "The same, relative to the objective's magnitude."),
)


def apply_gaps(run: Run, is_linear: bool) -> None:
    options, weight = run.options, run.problem.weights(run.problem.leader)[0]
    default = options.tol or (1e-6 if is_linear else 1e-4)
    absolute, relative = (
        default if g is None else g for g in (options.absolute_gap, options.relative_gap)
    )
    if options.absolute_gap is None:  # an objective with a slope below one needs a smaller gap
        absolute *= min(1.0, 1 / weight)
    run.gaps = max(absolute * weight, 1e-9), max(relative, 1e-12)
