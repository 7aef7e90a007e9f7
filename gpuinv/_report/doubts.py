"""Sentences on where the model does not fit a log.

A doubt needs two things. The departure must be beyond chance. And it must matter: the log is
replayed with and without it, and the mean waits must differ.
"""

from functools import cache, cached_property

import numpy as np

from .._base.muting import muted
from .._base.types import Host
from .._queueing.replay import ReplayedRoster
from . import chance
from .lengths import LengthFormat
from .trace import SEED, Trace

#: A departure matters if it changes the mean wait by this factor, which is well below a doubling
#: so that noise cannot hide one; and by this part of a service time.
_LEAST_FACTOR, _LEAST_CHANGE = 1.25, 0.002
#: That factor for what is seldom to blame, such as a log that ends within an interval.
_CLEAR_FACTOR = 1.5
#: An empty end of an interval is beyond chance if so many jobs were expected in it.
_EXPECTED_IN_AN_END = 10.0
#: A short log is replayed until about so many jobs have been, and at most so often.
_JOBS_REPLAYED, _MOST_REPLAYS = 200_000, 60
#: The quantiles that stand for a service law, where the log has no service times.
_QUANTILES = 4000


def doubts(trace: Trace, lengths: LengthFormat) -> list[str]:
    if trace.stamps.size < chance.LEAST_JOBS:
        return []
    trials = _Trials(trace)
    found = [_about_arrivals(trials, lengths), _about_the_ends(trials)]
    if trace.services is not None and trace.services.any():
        found += [_about_runs(trials), _about_the_law(trials)]
    return [sentence for sentence in found if sentence]


class _Trials:
    """Replays of a log in which some of its features are replaced by those of the model."""

    def __init__(self, trace: Trace) -> None:
        self.trace, self.times = trace, trace.spread
        self.edges = np.linspace(0, trace.edges[-1], trace.intervals + 1)
        places = np.searchsorted(self.edges, self.times, side="right") - 1
        self.places = np.minimum(places, trace.intervals - 1)
        self.mean_wait = cache(self._mean_wait)

    @cached_property
    def spans(self) -> tuple[Host, Host]:
        """The start and the length of each job's interval, as far as the log of its day lasts."""
        low, high = self.edges[self.places], self.edges[self.places + 1]
        for day in self.trace.by_day:
            low[day] = np.maximum(low[day], self.times[day][0])
            high[day] = np.minimum(high[day], self.times[day][-1])
        return low, np.maximum(high - low, 0)

    @cached_property
    def services(self) -> Host:
        """The log's own, or else quantiles of the law that was given."""
        if self.trace.services is not None:
            return self.trace.services
        with muted():
            levels = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
            return np.asarray(self.trace.queue.service.ppf(levels, rtol=1e-3))

    def _arrivals(self, kind: str, rng: np.random.Generator) -> Host:
        if kind == "own":
            return self.times
        low, lengths = self.spans if kind == "poisson" else (self.edges[self.places], self.edges[1])
        return self.trace.sorted(low + lengths * rng.random(low.size))

    def _services(self, kind: str, rng: np.random.Generator) -> Host:
        size = self.times.size
        if self.trace.services is None:
            return rng.choice(self.services, size)
        if kind == "own":
            return self.services
        values = self.services
        if kind == "exponential":  # by rank, so that both laws meet the same luck
            quantiles = -np.log1p(-(np.arange(size) + 0.5) / size)
            values = np.empty(size)
            values[np.argsort(self.services)] = quantiles * self.services.mean() / quantiles.mean()
        return values[rng.permutation(size)]

    def _mean_wait(self, arrivals: str, services: str) -> float:
        """`arrivals` are "own", "poisson", or "whole" for Poisson over whole intervals. `services`
        are "own", "shuffled" or "exponential".
        """
        trace, means = self.trace, []
        is_fixed = arrivals == services == "own" and trace.services is not None
        for replay in range(
            1 if is_fixed else int(np.clip(_JOBS_REPLAYED // self.times.size, 1, _MOST_REPLAYS))
        ):
            rngs = [np.random.default_rng([SEED, replay, part]) for part in range(3)]
            times, lengths = self._arrivals(arrivals, rngs[0]), self._services(services, rngs[1])
            waits = [self._waits(times[day], lengths[day], rngs[2]) for day in trace.by_day]
            means.append(np.concatenate(waits).mean())
        return float(np.mean(means))

    def _waits(self, times: Host, services: Host, rng: np.random.Generator) -> Host:
        """Until service or giving up, and with unlimited room, so that every job counts."""
        capacity, longest = self.trace.capacity, self.trace.edges[-1] + services.sum()
        if not isinstance(capacity, ReplayedRoster):
            return np.minimum(capacity.waits(times, services), longest)
        patience = self.trace.queue.patience
        limits = patience and rng.exponential(float(patience.mean()), times.size)
        waits = capacity._replace(room=np.inf).waits(times, services, limits)
        return np.minimum(waits, longest if limits is None else limits)

    def factor(
        self, *pairs: tuple[tuple[str, str], tuple[str, str]], least: float = _LEAST_FACTOR
    ) -> float | None:
        """The ratio of the mean waits of the first pair of trials in which it matters."""
        floor = _LEAST_CHANGE * self.services.mean()
        for with_it, without in pairs:
            seen, assumed = self.mean_wait(*with_it), self.mean_wait(*without)
            if max(seen, assumed) > least * min(seen, assumed) and abs(seen - assumed) > floor:
                return seen / assumed if assumed else np.inf
        return None


def _short(value: float) -> str:
    """With two digits, and no exponent."""
    return np.format_float_positional(float(f"{value:.2g}"), trim="-")


def _effect(factor: float) -> str:
    if factor > 1:
        times = f"about {_short(factor)} times as long" if factor < 1000 else "far longer"
        return f"That makes the mean wait {times}, so the model's waits are too short."
    return f"That makes the mean wait {1 - factor:.0%} shorter, so the model's waits are too long."


def _advice(trace: Trace) -> str:
    if trace.services is None:
        return "Trust a replay instead: add the log's service times with --column service=HEADING."
    if trace.obstacle:
        return "Trust the replay instead, from a run without --patience, --initial or --periodic."
    return "Trust the replay instead."


def _about_arrivals(trials: _Trials, lengths: LengthFormat) -> str | None:
    trace, (low, spans) = trials.trace, trials.spans
    fractions = np.divide(trials.times - low, spans, np.zeros(low.size), where=spans > 0)
    # The first and the last job of a day are where they must be, and so tell nothing.
    is_free = (fractions > 0) & (fractions < 1)
    if is_free.sum() < chance.LEAST_JOBS:
        return None
    intervals = (trace.days * trace.intervals + trials.places)[is_free]
    uneven = chance.uneven_arrivals(intervals, fractions[is_free])
    if uneven:
        is_bursty, span = uneven.factor > 1, uneven.part * trials.edges[1]
        counts = f"within the intervals, counts over {lengths._replace(typed=None).spoken(span)}"
        seen = f"{counts} vary {_short(uneven.factor)} times as much as Poisson's"
    elif burst := chance.tightest_burst(intervals, fractions[is_free]):
        is_bursty = True
        seen = (
            f"{burst.jobs:,} jobs came in a time in which the model expects {_short(burst.expects)}"
        )
    else:
        return None
    orders = ["shuffled"] if trace.services is None else ["shuffled", "own"]
    factor = trials.factor(*((("own", order), ("poisson", order)) for order in orders))
    if factor is None or (factor > 1) != is_bursty:
        return None
    how = "come in bursts" if is_bursty else "are more regular than the model assumes"
    return f"Arrivals {how}: {seen}. {_effect(factor)} {_advice(trace)}"


def _about_the_ends(trials: _Trials) -> str | None:
    """The model spreads the jobs of the first and the last interval over the whole of it."""
    spans = trials.spans[1]
    cut = spans < trials.edges[1]
    expected = np.sum(trials.edges[1] / np.maximum(spans[cut], trials.edges[1] / 1e6) - 1)
    is_sure = min(expected, cut.sum()) > _EXPECTED_IN_AN_END * len(trials.trace.by_day)
    pair = ("poisson", "shuffled"), ("whole", "shuffled")
    factor = trials.factor(pair, least=_CLEAR_FACTOR) if is_sure else None
    if factor is None or factor < 1:
        return None
    seen = (
        "The log fills only a part of its first or last interval, and the model assumes the whole."
    )
    return f"{seen} {_effect(factor)} Trust a run with a shorter --log instead."


def _about_runs(trials: _Trials) -> str | None:
    if not (run := chance.run_length(trials.services, np.random.default_rng(SEED))):
        return None
    factor = trials.factor(*(((times, "own"), (times, "shuffled")) for times in ("poisson", "own")))
    if factor is None or 1 / _CLEAR_FACTOR < factor < 1:  # runs seldom shorten waits
        return None
    seen = f"Long and short jobs come in runs: service times are alike over {run:,} jobs in a row."
    return f"{seen} {_effect(factor)} {_advice(trials.trace)}"


def _about_the_law(trials: _Trials) -> str | None:
    services = trials.services
    if not (
        isinstance(trials.trace.capacity, ReplayedRoster) and chance.is_not_exponential(services)
    ):
        return None
    factor = trials.factor((("poisson", "shuffled"), ("poisson", "exponential")))
    if factor is None:
        return None
    scv = services.var() / services.mean() ** 2
    seen = f"Service times are not exponential: their scv is {scv:.2f}, where the model has 1."
    return f"{seen} {_effect(factor)} {_advice(trials.trace)}"
