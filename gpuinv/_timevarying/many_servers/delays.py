"""Waits, sojourns and losses as readings of a solution, and what is known of them without one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._base.accuracy import Estimate
from ..._base.types import EPS, Host
from ..._distributions.goal import Goal, Kind, convert
from ..._distributions.law import Law
from ..._distributions.slopes import slopes
from . import roster as outlooks
from .arrivals import Arrivals
from .job import payoff
from .limits import Limits
from .means import PayoffRequest, Payoffs, mean
from .roster import Outlook, Roster

#: The relative round-off of a tail for each place in the queue, from its sums of logarithms.
_CLOSED_FORM_NOISE = 2 * EPS


@dataclass(frozen=True, eq=False, repr=False)
class Delays(Law):
    """It answers for the rows of `arrivals` only."""

    arrivals: Arrivals
    limits: Limits

    @property
    def _roster(self) -> Roster:
        return self.arrivals.roster

    @property
    def _is_sojourn(self) -> bool:
        return self.arrivals.question.quantity == "sojourn_time"

    @property
    def _is_served(self) -> bool:
        return self.arrivals.question.is_served

    def scales(self, rows: Host) -> Host:
        return self.limits.scales(rows)

    def support(self, rows: Host) -> tuple[Host, Host]:
        return self.limits.support(rows)

    def _numbers(self, rows: Host) -> Host:
        """The places of `rows` among those of `arrivals`."""
        return np.searchsorted(self.arrivals.rows, rows)

    def _outlook(self, outlook: Outlook, rows: Host, columns: int = 1) -> Estimate:
        """The mean of an outlook over the jobs of each row, as (rows, columns)."""
        roster = self._roster

        def true(scenarios: Host, t: Host, _: Host) -> Payoffs:
            steady, excess, errors = roster.excess(outlook, scenarios, t)
            return Payoffs(steady + excess, errors)

        def steady(scenarios: Host, t: Host, _: Host) -> Host:
            return outlook.steady(
                roster.desk(scenarios, roster.clock.interval_at(scenarios, t)), True
            )

        request = PayoffRequest(true, steady, True, outlook.includes_service, columns)
        if not (outlook.depends_on_time or roster.may_leave_unserved):
            request = request._replace(
                true=lambda *at: Payoffs(steady(*at), 0 * at[1]), looks_beyond=False
            )
        return mean(self.arrivals, request, self._numbers(rows), np.zeros(rows.size))

    @cached_property
    def _served(self) -> Estimate:
        """The chance of being served, for all rows, as one column."""
        return self._outlook(outlooks.SERVED, self.arrivals.rows)

    def _conditioned(self, found: Estimate, rows: Host) -> Estimate:
        """A table (rows, columns) for the jobs that are served, if the question is about those."""
        if not self._is_served:
            return found
        served, doubt, _ = self._served.take(self._numbers(rows))
        value, least = found.value / served, np.maximum(served - doubt, 0)
        error = (found.error + np.abs(value) * doubt) / least
        return Estimate(np.where(served > 0, value, 0), np.where(least > 0, error, np.inf))

    def tails(self, rows: Host, w: Host) -> Estimate:
        """P(delay > w) as it comes, with its noise, so that attempts can be compared."""
        keeps_digits = self.arrivals.solution.plan.resolution.keeps_digits
        if self._is_served and not keeps_digits:  # this needs no look beyond each w
            value, error, _ = self._unconditioned_tails(rows, w, is_served=False)
            served, doubt, _ = self._served.take(self._numbers(rows))
            found = Estimate(value - (1 - served), error + doubt + EPS)
        else:
            found = self._unconditioned_tails(rows, w, is_served=self._is_served)
        value, error, _ = self._conditioned(found, rows)
        return Estimate(value[:, 0], error[:, 0])

    def _unconditioned_tails(self, rows: Host, w: Host, is_served: bool) -> Estimate:
        """P(delay > w), or if `is_served` P(w < delay < inf), as one column."""
        roster, is_sojourn = self._roster, self._is_sojourn

        def true(scenarios: Host, t: Host, delays: Host) -> Payoffs:
            return Payoffs(roster.tails(scenarios, t, delays, is_sojourn, is_served), 0 * t)

        def steady(scenarios: Host, t: Host, delays: Host) -> Host:
            desk = roster.desk(scenarios, roster.clock.interval_at(scenarios, t))
            late = desk.late(delays, is_sojourn)[:, None]
            return late if is_served else late + outlooks.NEVER_SERVED.steady(desk, True)

        request = PayoffRequest(true, steady, looks_beyond=is_served and roster.may_leave_unserved)
        value, error, _ = mean(self.arrivals, request, self._numbers(rows), w)
        return Estimate(value, error + _CLOSED_FORM_NOISE * roster.places * np.abs(value))

    def pairs(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Estimate:
        if kind == "density":  # over a window, the atoms at the changes of servers add to it
            return slopes(self, rows, x, float(self.scales(rows).min()), goal)
        return convert("sf", kind, self.tails(rows, x))

    def masses_at_infinity(self, rows: Host, goal: Goal) -> Estimate:
        quantity, zeros = self.arrivals.question.quantity, np.zeros(rows.size)
        if self._is_served or not (may := self.limits.may_lose(rows)).any():
            return Estimate(zeros, zeros)
        if quantity == "blocked":
            value, error, _ = self._blocked(rows)
        else:
            outlook = outlooks.ABANDONED if quantity == "abandoned" else outlooks.NEVER_SERVED
            value, error, _ = self._outlook(outlook, rows)
        return Estimate(np.where(may, value[:, 0], 0), np.where(may, error[:, 0], 0))

    def _blocked(self, rows: Host) -> Estimate:
        def steady(_: Host, t: Host, __: Host) -> Host:
            return payoff(1, 0, np.zeros((t.size, 1, self._roster.places)))

        request = PayoffRequest(lambda *at: Payoffs(steady(*at), 0 * at[1]), steady)
        return mean(self.arrivals, request, self._numbers(rows), np.zeros(rows.size))

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        found = self._outlook(outlooks.moments(order, self._is_sojourn), rows, order + 1)
        value, error = found.value[:, 1:], found.error[:, 1:]
        if self._is_served:  # the first column is the chance of that
            least = np.maximum(found.value[:, :1] - found.error[:, :1], 0)
            value = np.where(found.value[:, :1] > 0, value / found.value[:, :1], 0)
            error = np.where(
                least > 0, (error + np.abs(value) * found.error[:, :1]) / least, np.inf
            )
        return Estimate(value[:, -1], error[:, -1])

    def stieltjes_table(self, rows: Host, s: Host, goal: Goal) -> Estimate:
        found = self._outlook(outlooks.transforms(s, self._is_sojourn), rows, s.size)
        value, error, _ = self._conditioned(found, rows)
        return Estimate(value, error + np.where(s.real < 0, np.inf, 0))

    def transforms(self, rows: Host, s: Host, goal: Goal) -> Estimate:
        value, error, _ = self.stieltjes_table(rows, s, goal)
        return Estimate((1 - value) / s, (error + EPS) / np.abs(s))
