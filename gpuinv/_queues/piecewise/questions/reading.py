"""What the questions share when they read the workload at many points."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from ...._backend.device import slices
from ...._base.accuracy import Estimate, Tolerance
from ...._base.grouping import distinct_with_places, padded_groups
from ...._base.progress import track
from ...._base.types import Host
from ...._distributions.goal import Goal, likeliest_cause, scatter
from ...._distributions.lattices import lattice_step
from ...._distributions.law import Law
from ...._distributions.single import SingleLaw

#: A tail below this is left out of integrals. Summed over any day, it stays under round-off.
NEGLIGIBLE_TAIL = 1e-17
#: A tail without a bound is followed by octaves until it is below this, where noise begins.
_FAINTEST_SEEN = 3e-13
#: Octaves of x that are looked at. A power law that needs more makes its moments warn.
_OCTAVES = 30
#: The rows that go together. Their nodes number about a million.
_ROWS_PER_BLOCK = 2048
#: The kinks of a lattice fade. Those this many steps from their cause are left to division.
MOST_KINKS = 200


def reach_and_rest(law: Law, rows: Host, goal: Goal) -> tuple[Host, Host]:
    """How far out the tail must be integrated, and its size there."""
    reach, rest = law.reach(rows, math.log(NEGLIGIBLE_TAIL)), np.full(rows.size, NEGLIGIBLE_TAIL)
    if (unknown := np.flatnonzero(np.isinf(reach))).size:
        x = law.scales(rows[unknown]).max() * 2.0 ** np.arange(_OCTAVES)
        found = law.pairs(
            "sf",
            np.repeat(rows[unknown], x.size),
            np.tile(x, unknown.size),
            goal.to(Tolerance(1e-12)),
        )
        tails = found.value.reshape(-1, x.size)
        octave = np.minimum(
            np.sum(np.logical_and.accumulate(tails > _FAINTEST_SEEN, axis=1), axis=1), x.size - 1
        )
        reach[unknown], rest[unknown] = (
            x[octave],
            np.maximum(tails[np.arange(unknown.size), octave], _FAINTEST_SEEN / 10),
        )
    return reach, rest


def in_blocks(rows: Host, ask: Callable[[slice], Estimate]) -> Estimate:
    """Ask for a block of rows at a time, which bounds the memory and shows progress."""
    blocks = list(slices(rows.size, _ROWS_PER_BLOCK))
    parts = [ask(block) for block in (track(blocks, "times") if len(blocks) > 1 else blocks)]
    value, error = (np.concatenate(column) for column in list(zip(*parts, strict=True))[:2])
    return Estimate(value, error, likeliest_cause(parts))


def by_row(rows: Host, x: Host, ask: Callable[[Host, Host], Estimate]) -> Estimate:
    """Pairs as a table: `ask` takes distinct rows, and their x of the shape (rows, columns)."""
    rows, row = distinct_with_places(rows)
    table, is_real = padded_groups(row)
    value, error, cause = in_blocks(rows, lambda block: ask(rows[block], x[table[block]]))
    return scatter(
        x.shape, [(table[is_real], Estimate(value[is_real], error[is_real], cause))], np.nan
    )


def atoms_step(laws: Iterable[SingleLaw]) -> float | None:
    """The lattice of whatever atoms the `laws` have. The workload has its kinks that far apart."""
    values = np.concatenate([law.point_masses.without_zero().values for law in laws])
    return lattice_step(values) if values.size else None
