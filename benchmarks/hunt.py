"""Hunt for false claims on random models with exact answers and awkward numbers.

python benchmarks/hunt.py --models 10500 --jobs 2
"""

import argparse
import logging
import re
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from awkward.judge import Outcome, judge
from awkward.kinds import KINDS


def attempt(case):
    logging.disable(logging.WARNING)
    try:
        return judge(*case)
    except Exception as error:
        return Outcome("crash", f"{type(error).__name__}: {error}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--models", type=int, default=10_500)
    parser.add_argument("--only", default="", help="a regular expression on the kind")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    kinds = [kind for kind in KINDS if re.search(options.only, kind)]
    seeds = range(options.first_seed, options.first_seed + options.models // len(kinds))
    cases, counts = [(kind, seed) for seed in seeds for kind in kinds], Counter()
    with ProcessPoolExecutor(options.jobs) as pool:
        for (kind, seed), outcome in zip(cases, pool.map(attempt, cases, chunksize=4)):
            counts.update([(kind, outcome.verdict), ("all", outcome.verdict)])
            if outcome.verdict != "proved":
                print(f"{outcome.verdict} {kind} {seed}: {outcome.detail}", flush=True)
    verdicts = ("proved", "unproved", "false", "crash")
    print("| kind | " + " | ".join(verdicts) + " |\n|---|---|---|---|---|")
    for kind in [*kinds, "all"]:
        print(f"| {kind} | " + " | ".join(str(counts[kind, v]) for v in verdicts) + " |")
    return int(counts["all", "false"] + counts["all", "crash"] > 0)


if __name__ == "__main__":
    sys.exit(main())
