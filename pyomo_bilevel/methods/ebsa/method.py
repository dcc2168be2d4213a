"""The loop of Algorithm 4.1 of Xu, Dai, Liu and Wang."""

from __future__ import annotations

from ..._libraries import Array
from ...analysis.requirements import require_plain
from ...running.frame import Frame
from ...running.method import Method
from ...running.run import Ending, Run
from ...running.starts import from_starts
from .options import EbsaOptions
from .steps import Steps
from .tuning import TunedSteps


def descend(run: Run[EbsaOptions], start: Array) -> None:
    options, frame = run.options, Frame(run, run.options)
    kind = Steps if options.is_paper else TunedSteps
    steps = kind(frame.problem, run.engines, options, frame.inward(start))
    ending: Ending | None = None
    at = steps.begin()  # Steps 1, 3 and 4
    while at is not None and steps.iterations < options.max_iter:
        steps.iterations += 1
        frame.record(
            at.response.point,
            stationarity=steps.stationarity(at),
            barrier=steps.barrier,
            penalty=steps.penalty,
        )
        if steps.advance(at):  # Step 5
            steps.end_stage(at)  # Steps 6 and 7
        if ending := steps.ending(at):  # Step 2
            break
        at = steps.respond()  # Steps 3 and 4
    is_spent = steps.iterations >= options.max_iter
    frame.submit(steps.point, ending or ("iterations" if is_spent else "stalled"))


METHOD = Method(
    "bilevel_ebsa",
    "enhanced barrier-smoothing algorithm of Xu, Dai, Liu and Wang",
    require_plain,
    from_starts(descend),
    EbsaOptions,
)
