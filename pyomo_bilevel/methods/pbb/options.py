"""The options of bilevel_pbb."""

from __future__ import annotations

from dataclasses import dataclass

from ...running.declaration import nonnegative, option, positive, whole
from ...running.options import GapOptions, PaperOptions


@dataclass(frozen=True)
class PbbOptions(GapOptions, PaperOptions):
    tol: float | None = option(None, positive, "Sets both gaps at once; epsilon.", paper=1e-4)
    absolute_gap: float | None = option(
        None, nonnegative, "Gap that counts as a proof; 1e-6 if linear, else 1e-4.", only="tuned"
    )
    relative_gap: float | None = option(
        None, nonnegative, "The same, relative to the objective without its constant.", only="tuned"
    )
    max_iter: int | None = option(None, whole(0), "Most simplices to examine.", paper=10_000)
    penalty: float | None = option(None, positive, "An exact penalty t, which selects Algorithm 2.")
    first_penalty: float = option(1.0, positive, "Algorithm 1's first t.", only="paper")
    penalty_step: float = option(1.0, positive, "What Algorithm 1 adds to t (Delta).", only="paper")
    bisect_every: int = option(20, whole(1), "N: every Nth subdivision is a bisection.")
    split_after: int = option(
        30, whole(1), "Simplices after which a search is split on one constraint.", only="tuned"
    )
