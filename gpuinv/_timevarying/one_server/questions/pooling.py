"""The queue whose scenario is drawn at random: (23) in docs/method.md."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ...._backend.device import slices
from ...._backend.memory import reserve
from ...._base.accuracy import Estimate, exact
from ...._base.checks import to_host
from ...._base.grouping import distinct_with_places
from ...._base.progress import track_several
from ...._base.types import Host
from ...._distributions.goal import Block, Goal, Kind, blended, scatter, weighted_sum
from ...._distributions.law import Law
from ...core.sites import by_scenario, site

#: The points that go to the scenarios at once, with temporaries of some 400 MB.
_POINTS_PER_BLOCK = 2**22


@dataclass(frozen=True, eq=False, repr=False)
class Pooled(Law):
    """A row is a time. Windows and counts pool within their own integrals."""

    members: Law
    weights: Host

    def _terms(
        self, rows: Host, ask: Callable[[Host, Host], Estimate], fill: float = 0.0
    ) -> list[tuple[Host, Estimate]]:
        """For each scenario, its shares and what `ask` gives for its sites and their positions."""
        terms = []
        blocks = list(slices(self.weights.size, max(1, _POINTS_PER_BLOCK // rows.size)))
        for block in track_several(blocks, "scenarios"):
            shares = np.repeat(self.weights[block, None], rows.size, axis=1)
            scenario, row = at = np.nonzero(shares)
            if not row.size:
                continue
            found = ask(site(block.start + scenario, rows[row]), row)
            columns = found.value.shape[1:]
            table = scatter((*shares.shape, *columns), [(at, found)], fill)
            shares = shares.reshape(*shares.shape, *[1] * len(columns))
            terms += [(share, table.take(number)) for number, share in enumerate(shares)]
        return terms

    def _mean(self, rows: Host, ask: Callable[[Host], Estimate]) -> Estimate:
        """The weighted mean over the scenarios of what `ask` gives for their sites."""
        return weighted_sum(self._terms(rows, lambda sites, _: ask(sites)))

    def pairs(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Estimate:
        def ask(sites: Host, positions: Host) -> Estimate:
            return self.members.pairs(kind, sites, x[positions], goal)

        return blended(kind, self._terms(rows, ask))

    def grid(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Iterator[Block]:
        """The members' own grids are summed as they come, since they are quicker than pairs."""
        if kind == "logsf":
            yield from super().grid(kind, rows, x, goal)
            return
        reserve(16 * rows.size * x.size, "The pooled grid")
        scenarios, (value, error) = np.flatnonzero(self.weights), np.zeros((2, rows.size, x.size))
        inner = goal.for_members()
        sites = site(scenarios[:, None], rows).ravel()
        for numbers, values, errors in self.members.grid(kind, sites, x, inner):
            assert errors is not None
            scenario, row = np.divmod(numbers, rows.size)
            values = to_host(values)
            for own in by_scenario(scenario):
                weight = self.weights[scenarios[scenario[own.start]]]
                value[row[own]] += weight * values[own]
                error[row[own]] += weight * errors[own]
        goal.judge(Estimate(value, error, inner.worst_cause), rows[:, None], x)
        if kind != "density":
            value = np.minimum(value, 1)
        yield Block(np.arange(rows.size), goal.device.put(value), error)

    def masses_at_infinity(self, rows: Host, goal: Goal) -> Estimate:
        return self._mean(rows, lambda sites: self.members.masses_at_infinity(sites, goal))

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        return self._mean(rows, lambda sites: self.members.moments(sites, order, goal))

    def transforms(self, rows: Host, s: Host, goal: Goal) -> Estimate:
        return self._mean(rows, lambda sites: self.members.transforms(sites, s, goal))

    def reach(self, rows: Host, log_floor: float) -> Host:
        sites = site(np.flatnonzero(self.weights)[:, None], rows)
        return self.members.reach(sites.ravel(), log_floor).reshape(sites.shape).max(axis=0)

    def scales(self, rows: Host) -> Host:
        distinct, row = distinct_with_places(rows)
        return self._mean(distinct, lambda sites: exact(self.members.scales(sites))).value[row]

    def support(self, rows: Host) -> tuple[Host, Host]:
        def ask(sites: Host, _: Host) -> Estimate:
            return exact(np.column_stack(self.members.support(sites)))

        distinct, row = distinct_with_places(rows)
        terms = self._terms(distinct, ask, np.nan)
        ends = np.array([part.value for _, part in terms])
        return np.fmin.reduce(ends[..., 0])[row], np.fmax.reduce(ends[..., 1])[row]
