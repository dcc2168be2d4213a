"""Run the benchmarks and print their tables. docs/benchmarks.md describes the method."""

import argparse
from pathlib import Path

import comparison
import convex_families
import problems
import scaling

MEASURES = scaling.MEASURES | {"convex_followers": convex_families.convex_followers}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "files", nargs="*", help="problem files; without any, problems are generated"
    )
    parser.add_argument("--only", nargs="+", choices=["compare", *MEASURES])
    parser.add_argument("--group", default="", help="keep problems whose group starts so")
    parser.add_argument("--solvers", nargs="+", default=["bilevel", "kkt_ipopt", "kkt_scip"])
    parser.add_argument("--pao-python", help="the interpreter of an environment in which PAO runs")
    parser.add_argument("--time-limit", type=float, default=20)
    parser.add_argument("--profile", help="write the performance profiles to this image file")
    arguments = parser.parse_args()
    chosen = arguments.only or (["compare"] if arguments.files else [*MEASURES, "compare"])
    for name in chosen:
        if name in MEASURES:
            MEASURES[name]()
            continue
        sizes = [(40, 10, 3), (50, 10, 7), (20, 20, 20)]
        lists = {
            Path(path).stem: problems.load(path, arguments.group) for path in arguments.files
        } or {"generated": [problems.linear(*size, seed) for size in sizes for seed in range(5)]}
        contenders = arguments.solvers + ["pao_fa"] * bool(arguments.pao_python)
        times = {
            title: comparison.compare(
                title, listed, contenders, arguments.time_limit, arguments.pao_python
            )
            for title, listed in lists.items()
        }
        if arguments.profile:
            comparison.draw_profiles(times, arguments.profile)


if __name__ == "__main__":
    main()
