"""Rewrite the option tables in these pages from the declared options; --pictures redraws too."""

import re
import sys
from pathlib import Path

import pyomo.environ as pyo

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


def draw():
    """A picture that follows a block of the course is the figure which that block drew last."""
    from matplotlib import pyplot

    text, names = (DOCS / "tutorial.md").read_text(encoding="utf-8"), {}
    for block, image in re.findall(
        r"```python\n(.*?)```(?:\s+!\[.*?\]\((.*?)\))?", text, re.DOTALL
    ):
        exec(block, names)
        if image:
            pyplot.savefig(DOCS / image, dpi=90)
        pyplot.close("all")


if __name__ == "__main__":
    for page in DOCS.rglob("*.md"):
        page.write_text(with_tables(page.read_text(encoding="utf-8")), encoding="utf-8")
    if "--pictures" in sys.argv:
        draw()
