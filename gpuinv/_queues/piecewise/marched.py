"""The workload at times t > 0 as a law, answered by the march.

While the schedule does not drain, the variable is the work that has arrived.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..._base.accuracy import Estimate
from ..._base.types import EPS, Host
from ..._distributions import tilts
from ..._distributions.distribution import Distribution
from ..._distributions.job import Job, Kind, scatter
from ..._distributions.smooth import Smooth
from ..._distributions.transformed import logarithm
from ..._inversion.line import Line
from ..._inversion.panels import Panels, fit
from ..._inversion.refinement import Allowed
from .growth import Growth
from .moments import Recursion
from .schedule import Schedule
from .solver import Solver
from .starts import Given, Periodic, Start

_NONE = np.empty(0)
#: An x below this many service times is taken as 0.
_TINY = 1e-25


@dataclass(frozen=True, eq=False, repr=False)
class Marched(Smooth):
    schedule: Schedule
    start: Start

    @property
    def _origins(self) -> Host:
        return self.schedule.edges[:-1]

    @property
    def _is_rough(self) -> bool:
        history, initial = self.start.history(self.schedule)
        return any(law._is_rough for law in [*history.active_laws, *([initial] if initial else [])])

    def _scales(self, rows: Host) -> Host:
        history, initial = self.start.history(self.schedule)
        return np.full(rows.size, max(history.scales.max(), initial._scale if initial else 0))

    def _chernoff(self, rows: Host) -> tilts.Chernoff | None:
        schedule = self.schedule.until(float(rows[-1]))
        if not (decay := min(schedule.decay, self.start.decay)):
            return None
        thetas = tilts.ladder(decay, float(self._scales(rows[:1])[0]))
        logs = Growth(schedule, thetas, self.start.log_bound(thetas)).at(rows)
        usable = np.logical_and.accumulate(np.any(logs < 1e12, axis=0))
        return tilts.Chernoff(thetas[usable], logs[:, usable]) if usable.sum() > 1 else None

    def solver(self, t: Host, x: Host, accuracy: float, theta: float = 0.0) -> Solver:
        return Solver(
            self.schedule, self.start, t, x[x > _TINY * self._scales(t[:1])], accuracy, theta
        )

    def _nodes(self, domain: Kind, rows: Host, x: Host, wanted: Host, job: Job) -> Estimate:
        if domain != "logsf":
            unit = float(self._scales(rows[:1])[0]) if domain == "density" else 1.0
            accuracy = unit * float(np.min(job.allowed(np.array([0.0, 1.0]) / unit)))
            return self._table(domain, self.solver(rows, x, accuracy), x, wanted, job, job.allowed)
        bounds, parts = self._chernoff(rows), []
        assert bounds
        relative = float(np.min(job.allowed(np.array([-1.0, -700.0]))))
        slack = tilts.slack_for(relative)
        for choice, served in bounds.groups(x, wanted, slack):
            some, columns = served.any(axis=1), served.any(axis=0)
            theta, mask = float(bounds.thetas[choice]), served[np.ix_(some, columns)]
            solver = self.solver(rows[some], x[columns], relative * math.exp(-slack) / 10, theta)
            sizes = (
                np.exp(bounds.logs[some, choice] - solver.log_factors)[:, None]
                / solver.demand.extent
            )
            found = self._table(
                "sf", solver, x[columns], mask, job, lambda v: relative * np.abs(v), sizes
            )
            found = logarithm(found, solver.log_factors[:, None] - theta * x[columns])
            found.error[solver.is_clamped] = np.inf
            parts.append((served, Estimate(found.value[mask], found.error[mask], found.cause)))
        return scatter(wanted.shape, parts, 0.0)

    def _table(
        self,
        domain: Kind,
        solver: Solver,
        x: Host,
        wanted: Host,
        job: Job,
        allowed: Allowed,
        sizes: Host | None = None,
    ) -> Estimate:
        """sf or the density. With a tilt, scaled as by `March.read`, and about `sizes` large."""
        schedule, levels = solver.steps.schedule, solver.levels
        is_zero = x <= _TINY * self._scales(x[:1])
        positive, is_density = x[~is_zero], domain == "density"
        factors = np.exp(solver.log_factors)[:, None] if sizes is None else 1.0
        undamping = np.exp(solver.steps.abscissa * positive) if sizes is None else 1.0
        t = schedule.edges[levels] + solver.offsets
        collecting, arrivals = (
            schedule.drains[levels] == 0,
            schedule.integral(schedule.job_rates, t),
        )

        def rows(line: Line) -> Host:
            # The density has the transform P(W > 0) - s f(s). The window removes the constant.
            return line.inversion(positive) * (-line.host_nodes if is_density else 1)

        def finish(read: Host) -> Estimate:
            read, value = read * factors, np.empty(wanted.shape)
            value[:, ~is_zero] = read[:, : positive.size] * undamping
            noise = np.full(x.size, solver.noise) * (
                1.0 if sizes is None else np.minimum(sizes, 1e300)
            )
            if is_density:
                noise = noise / np.where(is_zero, solver.offsets[:, None], x)
            if is_zero.any() and is_density:
                # The level 0 is entered at the rate pdf(0), and left at the rate of arrivals.
                busy, rising = read[:, -2], read[:, -1]
                at_zero = schedule.job_rates[levels] * (1 - busy) - rising
                at_zero[collecting] = _first_job_density(
                    schedule, t[collecting], arrivals[collecting]
                )
                value[:, is_zero] = at_zero[:, None]
            elif is_zero.any():
                exact = -np.expm1(-arrivals) * np.exp(-solver.log_factors * (sizes is not None))
                value[:, is_zero] = np.where(collecting, exact, read[:, -1])[:, None]
            return Estimate(np.where(wanted, value, 0), np.where(wanted, noise, 0))

        powers = np.array([0, -1] if is_density else [0]) if is_zero.any() else _NONE
        return solver.solve(job.device, rows, powers, finish, allowed, x.size)

    def _over_time(self, rows: Host, evaluate: Callable[[Host], Estimate], job: Job) -> Estimate:
        def at_nodes(axes: Sequence[Panels]) -> Estimate:
            return evaluate(axes[0].nodes)

        surface = fit([Panels.graded(rows, self._origins)], at_nodes, job.allowed)
        return Estimate(
            surface.values(), surface.at_points(surface.estimate.error), surface.estimate.cause
        )

    def _moments(self, rows: Host, order: int, job: Job) -> Estimate:
        is_finite, parts = ~self._has_infinite_moment(rows, order), []
        if is_finite.any():
            method = (
                self._tilted_moments
                if self._chernoff(rows[is_finite][-1:])
                else self._heavy_moments
            )
            found = self._over_time(rows[is_finite], lambda t: method(t, order, job), job)
            parts.append((is_finite, found._replace(value=np.maximum(found.value, 0))))
        return scatter(rows.shape, parts, np.inf)

    def _has_infinite_moment(self, t: Host, order: int) -> Host:
        if isinstance(self.start, Periodic):
            from_start = bool(np.isinf(self.start.cycle.moment_rates(order + 1)).any())
        else:
            from_start = any(law._moment(order) == math.inf for law in self._initial_laws)
        schedule = self.schedule.until(float(t[-1]))
        return from_start | (schedule.integral(1.0 * np.isinf(schedule.moment_rates(order)), t) > 0)

    @property
    def _initial_laws(self) -> list[Distribution]:
        return [self.start.law] if isinstance(self.start, Given) and self.start.law else []

    def _tilted_moments(self, t: Host, order: int, job: Job) -> Estimate:
        """On a line left of 0, a moment is one more row for the march to read."""
        bounds, parts = self._chernoff(t), []
        assert bounds
        unit = self._scales(t[:1])[0] ** order
        accuracy = float(np.min(job.allowed(np.array([1e6 * unit])))) / (1e6 * unit) / 100
        # The round-off is about f(-theta) / theta^order, which is linear in log theta.
        by_log = tilts.Chernoff(np.log(bounds.thetas), bounds.logs)
        for choice, served in by_log.groups(
            np.array([order]), np.ones((t.size, 1), dtype=bool), 3.0
        ):
            solver = self.solver(t[served[:, 0]], _NONE, accuracy, float(bounds.thetas[choice]))

            def finish(read: Host, solver: Solver = solver) -> Estimate:
                value = read[:, 0] * np.exp(solver.log_factors)
                return Estimate(value, solver.noise * np.abs(value))

            found = solver.solve(
                job.device,
                lambda line: line.moments(np.array([order])),
                _NONE,
                finish,
                job.allowed,
                1,
            )
            parts.append((served[:, 0], found))
        return scatter(t.shape, parts, 0.0)

    def _heavy_moments(self, t: Host, order: int, job: Job) -> Estimate:
        def by_integrals(law: Marched, t: Host, order: int, use: Callable[..., Host]) -> Estimate:
            schedule = law.schedule.until(float(t[-1]))
            times, place = np.unique(np.append(t, schedule.edges[1:-1]), return_inverse=True)
            solver, recursion = law.solver(times, _NONE, 1e-12), Recursion(schedule, order)

            def finish(read: Host) -> Estimate:
                integrals = (read * np.exp(solver.log_factors)[:, None])[place]
                value = use(recursion, *np.split(integrals, [t.size]))
                return Estimate(value, solver.noise * np.abs(value))

            def rows(line: Line) -> Host:
                return np.empty((0, line.omega.size))

            return solver.solve(
                job.device, rows, np.arange(1, order + 1), finish, job.allowed, order
            )

        initial, error = np.eye(order + 1)[0], 0.0
        if isinstance(start := self.start, Periodic):
            cycle = start.cycle
            initial, errors, _ = by_integrals(
                Marched(cycle, start),
                np.array([cycle.end]),
                order + 1,
                lambda r, last, ends: r.periodic(np.vstack([ends, last]), cycle.end - start.work),
            )
            error = 2 * np.max(errors[1:] / initial[1:])
        for law in self._initial_laws:
            initial = np.array([law._moment(k) for k in range(order + 1)])

        def at_times(recursion: Recursion, integrals: Host, ends: Host) -> Host:
            at_edges = recursion.at_edges(initial, ends)
            return recursion.within(at_edges, *recursion.schedule.locate(t), integrals)[:, order]

        found = by_integrals(self, t, order, at_times)
        return found._replace(error=found.error + error * (initial[order] + np.abs(found.value)))

    def _transforms(self, rows: Host, s: Host, job: Job) -> Estimate:
        known = s[s.real >= 0]
        if not known.size:
            known = np.ones(1, dtype=complex)
        # The line must lie so close to the imaginary axis that points on that are not left of it.
        lengths = np.array([100 / np.abs(known).min(), 1 / np.abs(known).max()])
        solver = Solver(
            self.schedule, self.start, rows, lengths[:1], float(np.min(job.allowed(np.zeros(1))))
        )
        solver.top = max(solver.top, 1e11 / lengths[1])

        def finish(read: Host) -> Estimate:
            real, imag = np.split(read * np.exp(solver.log_factors)[:, None], 2, axis=1)
            return Estimate(known * (real + 1j * imag), np.full(real.shape, solver.noise))

        def allowed(value: Host) -> Host:
            return job.allowed(1 - value)

        value, error, cause = solver.solve(
            job.device,
            lambda line: line.continuation(known),
            _NONE,
            finish,
            allowed,
            2 * known.size,
        )
        found = Estimate(value / known, error / np.abs(known) + EPS * np.abs(value / known), cause)
        left = Estimate(np.nan, np.inf, "A workload's transform is computed for Re s >= 0 only.")
        parts = [((slice(None), s.real >= 0), found), ((slice(None), s.real < 0), left)]
        return scatter((rows.size, s.size), [p for p in parts if p[0][1].any()], 0j)


def _first_job_density(schedule: Schedule, t: Host, arrivals: Host) -> Host:
    """The density at 0 of the work that has arrived by t: there was one job, and it was tiny."""
    if not t.size:
        return t
    densities = np.array([law._density_at_zero().value[0] for law in schedule.laws])[schedule.which]
    is_infinite = schedule.integral(np.isinf(densities) * schedule.rates, t) > 0
    finite = schedule.integral(np.nan_to_num(densities, posinf=0) * schedule.rates, t)
    return np.where(is_infinite, np.inf, np.exp(-arrivals) * finite)
