"""The route for mixed-integer followers that read only integers."""

from __future__ import annotations

from contextlib import suppress

from ...analysis import structure
from ...engines import branch_and_cut
from ...engines.clock import OutOfTime
from ...engines.effort import Effort
from ...problem.bilevel import Problem
from ...reformulations.reductions.chain import simplified
from ...running import gaps
from ..points.scout import Scout
from ..route import Route, RouteRun
from .master import Master, master_of
from .retreats import Retreats
from .search import GiveUp, OutOfRounds, Search


def _accepts(problem: Problem) -> bool:
    if not structure.first_integer(problem, *problem.followers):
        return False
    if (form := simplified(problem)) is None:
        return False
    model = form.model
    return bool(
        model.is_followers.any()
        and model.integer[model.is_linking].all()
        and not (model.is_game or model.is_dual.any() or model.follower_rows.is_product.any())
    )


def _solve(run: RouteRun) -> bool:
    gaps.apply_gaps(run, is_linear=True)
    scout, clock = Scout(run), run.engines.clock
    if (master := master_of(scout.model)) is None:
        return False
    run.step(_describe(master))
    search = Search(scout, master)
    effort = Effort(cutoff=search.incumbents.cutoff * master.weight, absolute_gap=0.0)
    found, error = branch_and_cut.search(master.milp, master.priorities, clock, effort, search)
    scout.raise_bound(search.bound(found.bound))
    with suppress(OutOfTime), clock.despite_stop():
        search.incumbents.check()
        run.record_bounds(nodes=search.nodes)
    if isinstance(error, OutOfRounds):
        run.cut_short()
    elif error is not None and not isinstance(error, GiveUp):
        raise error
    elif not run.is_settled:
        clock.check()
    return run.found.is_cut_short


def _describe(master: Master) -> str:
    places = master.places
    means = {
        "interdiction cuts": any(Retreats.of(place.follower, None) for place in places),
        "improving directions": any(place.loads for place in places),
        "the followers' responses": True,
    }
    text = ", ".join(name for name, is_used in means.items() if is_used)
    kind = "min-max " if all(place.is_opposed for place in places) else ""
    return f"Searched one {kind}branch-and-cut tree, with {text}."


ROUTE = Route(_accepts, _solve)
