"""Rewrite the option tables in these pages from the declared options; --pictures redraws too."""

import re
import sys
from pathlib import Path

import pyomo.environ as pyo

from pyomo_bilevel import LowerLevel
from pyomo_bilevel.plugins.solvers import METHODS
from pyomo_bilevel.running.declaration import declared
from pyomo_bilevel.running.options import Options

DOCS = Path(__file__).parent


def _options(name):
    """A solver's table leaves out the options that it shares unchanged."""
    if name == "common":
        return declared(Options)
    kinds = {method.name: method.options for method in METHODS}
    kind, shared = kinds.get(name) or pyo.TransformationFactory(name)._options, declared(Options)
    return {key: entry for key, entry in declared(kind).items() if entry is not shared.get(key)}


def _table(marker):
    options = _options(marker[1])
    variants = ["tuned", "paper"] if "variant" in options else ["tuned"]
    rows = [["option", *(variants if len(variants) > 1 else ["default"]), "meaning"]]
    for name, entry in options.items():
        defaults = [
            f"`{entry.default_in(variant)!r}`" if entry.only in (None, variant) else "-"
            for variant in variants
        ]
        rows.append([f"`{name}`", *defaults, entry.doc])
    header, *lines = [f"| {' | '.join(row)} |" for row in rows]
    rule = "|---" * len(rows[0]) + "|"
    return "\n".join([f"<!-- options: {marker[1]} -->", header, rule, *lines, "<!-- end -->"])


def with_tables(text):
    return re.sub(r"<!-- options: (\S+) -->.*?<!-- end -->", _table, text, flags=re.DOTALL)


def code_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), flags=re.DOTALL)


def _two_linking_rows():
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(3), bounds=(0, 5))
    m.lower = f = LowerLevel()
    f.y = y = pyo.Var(range(4), bounds=(0, 5))
    f.first = pyo.Constraint(expr=2 * (x[0] + 2 * x[2] - y[0] + y[1] - 2 * y[3]) - 3 * x[1] <= 7)
    f.second = pyo.Constraint(
        expr=5 * (x[0] + y[0]) + x[1] + 4 * (y[1] - y[2]) <= 11 + 3 * (x[2] + y[3])
    )
    f.cost = pyo.Objective(expr=5 * (y[2] + y[3]) - y[0] - y[1])
    m.cost = pyo.Objective(expr=2 * x[1] + 3 * x[2] - x[0] + y[0] - y[1] + 5 * y[2] - y[3])
    return m


def draw():
    from matplotlib import pyplot

    from pyomo_bilevel import plotting

    tutorial = {}
    for block in code_blocks(DOCS / "tutorial.md"):
        exec(block, tutorial)

    def solved(m, name):
        return m, pyo.SolverFactory(name).solve(m)

    def save(figure, name):
        figure.savefig(DOCS / "images" / f"{name}.png", dpi=90)

    save(
        plotting.plot_response(
            *solved(tutorial["plane"](), "bilevel"), y_range=(-0.5, 8), points=201
        ).figure,
        "plane",
    )
    m, results = solved(tutorial["mirrlees"](), "bilevel_sal")
    save(plotting.plot_response(m, results, points=121).figure, "mirrlees")
    figure, axes = pyplot.subplots(2, 2, figsize=(10, 8), layout="constrained")
    searched = solved(_two_linking_rows(), "bilevel_pbb")[1]
    plotting.plot_history(searched, axes[0, 0])
    plotting.plot_response(*solved(tutorial["mirrlees"](), "bilevel_kkt"), axes[0, 1])
    plotting.plot_value_function(m, axes[1, 0])
    plotting.plot_partition(searched, axes[1, 1])
    save(figure, "gallery")


if __name__ == "__main__":
    for page in DOCS.rglob("*.md"):
        page.write_text(with_tables(page.read_text(encoding="utf-8")), encoding="utf-8")
    if "--pictures" in sys.argv:
        draw()
