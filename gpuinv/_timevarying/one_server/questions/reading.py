"""What the questions share when they read the workload at many points."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable

import numpy as np

from ...._backend.device import slices
from ...._base.accuracy import Estimate, Tolerance
from ...._base.progress import track_several
from ...._base.types import Host
from ...._distributions.goal import Goal, Kind, convert, likeliest_cause, plain_domain
from ...._distributions.lattices import lattice_step
from ...._distributions.law import Law
from ...._distributions.single import SingleLaw

#: A tail below this is left out of integrals. Summed over any day, it stays under round-off.
NEGLIGIBLE_TAIL = 1e-17
#: A tail without a bound is followed by octaves until it is below this, where noise begins.
_FAINTEST_SEEN = 3e-13
#: Octaves of x that are looked at. A power law that needs more makes its moments warn.
_OCTAVES = 30
#: The sites whose integrals go together. Their nodes number about a million.
_SITES_PER_BLOCK = 10_000
#: The kinks of a lattice fade. Those this many steps from their cause are left to division: where
#: the chain gives them exactly, and where a line has rounded them.
MOST_KINKS, MOST_ROUNDED_KINKS = 200, 8
#: A piece of an integral over time may hold this many jobs or service times; tuned so that 32
#: nodes see all that happens at its ends.
JOBS_PER_PIECE = 24.0
#: The finest error that is asked of tails for an integral: ten times their round-off.
FINEST_TAIL = 1e-12


class OverTime(Law):
    """A law that sums the workload's tail over time."""

    @abstractmethod
    def unclipped(self, domain: Kind, rows: Host, x: Host, goal: Goal) -> Estimate:
        """The tail or density with its noise. Two poor attempts would agree if clipped to 0."""

    def pairs(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Estimate:
        domain = plain_domain(kind)
        return convert(domain, kind, self.unclipped(domain, rows, x, goal.through(domain, kind)))


def in_blocks(size: int, weights: Host | None, ask: Callable[[slice], Estimate]) -> Estimate:
    """Ask for a block of rows at a time, which bounds the memory and shows progress."""
    members = 1 if weights is None else weights.size
    blocks = list(slices(size, max(1, _SITES_PER_BLOCK // members)))
    parts = [ask(block) for block in track_several(blocks, "times")]
    value = np.concatenate([part.value for part in parts])
    error = np.concatenate([part.error for part in parts])
    return Estimate(value, error, likeliest_cause(parts))


def reach_and_rest(law: Law, rows: Host, goal: Goal) -> tuple[Host, Host]:
    """How far out the tail must be integrated, and its size there."""
    reach, rest = law.reach(rows, math.log(NEGLIGIBLE_TAIL)), np.full(rows.size, NEGLIGIBLE_TAIL)
    if (unknown := np.flatnonzero(np.isinf(reach))).size:
        x = law.scales(rows[unknown]).max() * 2.0 ** np.arange(_OCTAVES)
        sites, points = np.repeat(rows[unknown], x.size), np.tile(x, unknown.size)
        found = law.pairs("sf", sites, points, goal.to(Tolerance(FINEST_TAIL)))
        tails = found.value.reshape(-1, x.size)
        seen = np.logical_and.accumulate(tails > _FAINTEST_SEEN, axis=1).sum(axis=1)
        octave = np.minimum(seen, x.size - 1)
        reach[unknown] = x[octave]
        rest[unknown] = np.maximum(tails[np.arange(unknown.size), octave], _FAINTEST_SEEN / 10)
    return reach, rest


def atoms_step(laws: Iterable[SingleLaw]) -> float | None:
    """The lattice of whatever atoms the `laws` have. The workload has its kinks that far apart."""
    values = np.concatenate([law.point_masses.without_zero().values for law in laws])
    return lattice_step(values) if values.size else None
