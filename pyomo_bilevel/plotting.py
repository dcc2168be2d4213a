"""Pictures of results and of small models. Each function takes an optional Axes and returns it.

They need matplotlib: install the package with the extra `plot`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from ._errors import BilevelError, UnsupportedModelError
from ._libraries import Array, np
from .engines.clock import Clock
from .methods.sal.entropy import smoothed_value
from .methods.sal.wells import WellFinder
from .modeling.reader import Reading, read
from .plugins.checking import responses
from .problem.bilevel import violations
from .tolerances import ACCURACY, FEASIBILITY

__all__ = ["plot_history", "plot_partition", "plot_response", "plot_value_function"]

_BLUE, _ORANGE, _RED, _GREY = "#1f6fb2", "#e08214", "#c0272d", "#8a8a8a"
Range = tuple[float, float]


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise BilevelError("The pictures need matplotlib: pip install matplotlib.") from None
    return pyplot.subplots(layout="constrained")[1]


def plot_history(results: Any, ax: Any = None) -> Any:
    """The bounds of a global search, or else the leader's objective, by iteration."""
    ax, history = _axes(ax), results.solver.history
    has_bounds = any("lower_bound" in record for record in history)
    series = {"upper_bound": _ORANGE, "lower_bound": _BLUE} if has_bounds else {"objective": _BLUE}
    for name, colour in series.items():
        shown = [(r["iteration"], r[name]) for r in history if math.isfinite(r.get(name, math.nan))]
        style = "steps-post" if has_bounds else "default"
        ax.plot(
            [k for k, _ in shown],
            [v for _, v in shown],
            ".-",
            color=colour,
            drawstyle=style,
            label=name.replace("_", " "),
        )
    ax.set(xlabel="iteration", ylabel="leader's objective", title=results.solver.name)
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend()
    return ax


def _plane(model: Any, ranges: Sequence[Range | None]) -> tuple[Reading, list[int], list[Range]]:
    """The reading, the positions of x and y, and the range to draw for x or for both."""
    reading = read(model)
    problem = reading.problem
    if problem.size != 2 or len(problem.leader.variables) != 1:
        raise UnsupportedModelError(
            f"This picture needs one variable at each level, and '{model.name}' has "
            f"{', '.join(problem.names[:6])}. Fix the others, or use plot_history."
        )
    places, windows = [int(problem.leader.variables[0]), int(problem.followers[0].variables[0])], []
    for k, given, option in zip(places, ranges, ("x_range", "y_range")):
        windows.append(given or (problem.lower[k], problem.upper[k]))
        if not math.isfinite(windows[-1][1] - windows[-1][0]):
            raise ValueError(f"'{problem.names[k]}' is unbounded: pass {option}=(low, high).")
    return reading, places, windows


def _along(reading: Reading, x: int, xs: Array) -> Array:
    points = np.tile(reading.problem.start, (len(xs), 1))
    points[:, x] = xs
    return points


def plot_response(
    model: Any,
    results: Any = None,
    ax: Any = None,
    *,
    x_range: Range | None = None,
    y_range: Range | None = None,
    points: int = 81,
) -> Any:
    """For one variable a level: the feasible region, the leader's contours, the follower's
    response at `points` values of x and, from `results`, the iterates and the solution."""
    reading, (x, y), windows = _plane(model, (x_range, y_range))
    problem, ax = reading.problem, _axes(ax)
    xs, ys = np.meshgrid(*(np.linspace(*window, 161) for window in windows))
    grid = _along(reading, x, xs.ravel())
    grid[:, y] = ys.ravel()
    with np.errstate(all="ignore"):
        objective = np.array([problem.reported(problem.objective(z)) for z in grid]).reshape(
            xs.shape
        )
        rows = np.array(
            [
                np.concatenate([problem.evaluate(level, z)[1] for level in problem.levels])
                for z in grid
            ]
        )
        excess = np.hstack([rows, problem.lower - grid, grid - problem.upper]).max(axis=1)
        line = _along(reading, x, np.linspace(*windows[0], points))
        line = np.array([_response(reading, z) for z in line])
    ax.contourf(xs, ys, excess.reshape(xs.shape), [-1e300, ACCURACY], colors=["#e6eef7"])
    ax.clabel(ax.contour(xs, ys, objective, 10, colors=_GREY, linewidths=0.6), fontsize=7)
    steps = abs(np.diff(line[:, y]))
    beside = np.fmax(np.append(steps[1:], np.nan), np.append(np.nan, steps[:-1]))
    jumps = np.flatnonzero(steps > 5 * beside + 0.03 * (windows[1][1] - windows[1][0]))
    ax.plot(
        *np.insert(line[:, [x, y]], jumps + 1, np.nan, axis=0).T,
        color=_BLUE,
        lw=2.5,
        label="follower's response",
    )
    for k in jumps:
        ax.plot(line[k : k + 2, x], line[k : k + 2, y], ":", color=_BLUE)
    if results is not None:
        names = problem.names[x], problem.names[y]
        path = [[r["point"][name] for name in names] for r in results.solver.history if r["point"]]
        if path:
            ax.plot(*np.transpose(path), "o-", color=_ORANGE, ms=4, lw=1, label="iterates")
        if results.solver.verified:
            found = [results.solution(0).variable[name]["Value"] for name in names]
            ax.plot(*found, "*", color=_RED, ms=15, label="solution")
    ax.set(xlim=windows[0], ylim=windows[1], xlabel=problem.names[x], ylabel=problem.names[y])
    ax.legend()
    return ax


def _response(reading: Reading, point: Array) -> Array:
    """The point with the follower's response; NaN where it has none."""
    follower = reading.problem.followers[0]
    verdict = responses(reading, point)
    rows = reading.problem.evaluate(follower, verdict.point)[1]
    if (
        violations(rows, follower.equality).max(initial=0.0) > FEASIBILITY
        or verdict.gap == math.inf
    ):
        verdict.point[follower.variables] = math.nan
    return verdict.point


def plot_value_function(
    model: Any,
    ax: Any = None,
    *,
    rho: Sequence[float] = (3, 10, 100),
    x_range: Range | None = None,
    points: int = 61,
) -> Any:
    """For one variable a level: the follower's optimal value, and its smoothing for each `rho`."""
    reading, (x, _), (window,) = _plane(model, (x_range,))
    problem, ax = reading.problem, _axes(ax)
    follower, line = problem.followers[0], _along(reading, x, np.linspace(*window, points))
    with np.errstate(all="ignore"):
        exact = np.array([problem.evaluate(follower, _response(reading, z))[0][0] for z in line])
        constant = problem.constant(follower)
        ax.plot(
            line[:, x],
            follower.senses[0] * (exact + constant),
            color="black",
            lw=2.5,
            label="value function",
        )
        wells = list(map(WellFinder(problem, follower, problem.start, 0, Clock()).wells, line))
        for value in rho:
            smoothed = np.array(
                [smoothed_value(problem, follower, found, value) for found in wells]
            )
            ax.plot(
                line[:, x],
                follower.senses[0] * (smoothed + constant),
                lw=1.2,
                label=f"rho = {value:g}",
            )
    ax.set(xlabel=problem.names[x], ylabel=follower.objective_names[0])
    ax.legend()
    return ax


def plot_partition(results: Any, ax: Any = None) -> Any:
    """The simplices that bilevel_pbb examined, when it branched on two multipliers.

    Each multiplier is drawn over one plus their sum, so the long side lies at infinity.
    """
    triangles = [
        np.array(r["simplex"]) for r in results.solver.history if len(r.get("simplex", ())) == 3
    ]
    if not triangles:
        raise ValueError(
            "These results hold no partition: it takes a run of bilevel_pbb that "
            "branched on two multipliers."
        )
    ax = _axes(ax)
    for triangle in triangles:
        ax.fill(triangle[:, 1], triangle[:, 2], facecolor=_BLUE + "18", edgecolor=_BLUE, lw=0.8)
    ax.plot(*np.vstack(triangles)[:, 1:].T, ".", color=_ORANGE)
    ax.set(
        xlabel="first multiplier / (1 + both)",
        ylabel="second multiplier / (1 + both)",
        aspect="equal",
    )
    return ax
