"""Hold random models against their oracles, and print the table of docs/accuracy.md."""

import argparse
import sys
from collections import Counter

from ..measure import heading, row
from .cases import FAMILIES, draw_case
from .judge import FAULTS, OUTCOMES, judge

parser = argparse.ArgumentParser(prog="python -m benchmarks.sweep", description=__doc__)
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--models", type=int, default=1000)
parser.add_argument("--first", type=int, default=0, help="the number of the first model")
parser.add_argument("--only", nargs="+", choices=[family.__name__ for family in FAMILIES])
parser.add_argument("--verbose", action="store_true", help="print every model, not only faults")
given = parser.parse_args()

verdicts = []
for number in range(given.first, given.first + given.models):
    if not given.only or draw_case(given.seed, number)[0] in given.only:
        verdicts.append(verdict := judge(given.seed, number))
        if given.verbose or verdict.outcome in FAULTS:
            print(*verdict[:4], f"{verdict.seconds:.2f}", verdict.detail, sep="; ", flush=True)

heading(f"{len(verdicts):,} models, seed {given.seed}", "Family", *map(str.capitalize, OUTCOMES))
for name in [*(family.__name__ for family in FAMILIES), "all"]:
    counts = Counter(v.outcome for v in verdicts if name in (v.family, "all"))
    row(name, *(counts[outcome] for outcome in OUTCOMES))
ordinary = [v.outcome != "right" for v in verdicts if v.is_ordinary]
print(
    f"\nOf {len(ordinary):,} with smooth laws at 1e-10 or looser, {sum(ordinary)} warned or failed."
)
sys.exit(any(verdict.outcome in FAULTS for verdict in verdicts))
