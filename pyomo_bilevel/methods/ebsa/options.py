"""The options of bilevel_ebsa."""

from __future__ import annotations

from dataclasses import dataclass

from ...running.declaration import one_of, option, positive, whole
from ...running.options import PaperOptions


@dataclass(frozen=True)
class EbsaOptions(PaperOptions):
    tol: float = option(
        1e-6, positive, "The leader's projected gradient at the end; the paper's Res.", paper=1e-9
    )
    max_iter: int = option(1000, whole(0), "Most iterations from each start.")
    direction: str = option(
        "quasi_newton",
        one_of("quasi_newton", "steepest_descent"),
        "`'quasi_newton'`, or the paper's `'steepest_descent'`.",
        only="tuned",
    )
    barrier: float = option(0.1, positive, "First barrier parameter (r).", paper=1.0)
    rho: float = option(
        0.001, positive, "First reciprocal penalty of the follower (rho).", paper=2.0
    )
    penalty: float = option(50.0, positive, "First penalty on the leader's constraints (c).")
