"""Where the count will lie and how fast it will move, predicted from its fluid and its spread.

A prediction that is too narrow costs time but no digit, since the mass that is lost is measured.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..._base.types import TINY, Host
from ..core.schedule import Schedule
from .chain import UNLIMITED, Chain

#: A count moves this many further than its spread says, for each nat, because its steps are whole
#: and its tails are Poisson's; tuned so that the lost mass is near its aim.
_SKEW = 0.4
#: Fronts are looked for at these parts of a step. Earlier ones are far enough to be filtered out.
_FRONT_TIMES = 3.0 ** -np.arange(5)
#: Newton's steps towards the ends of a stationary law. From their start, these settle to a count.
_NEWTON_STEPS = 12
#: The cycles that are followed from the state of the mean rates, before the one that is kept.
_WARM_UP_CYCLES = 2
#: The exponents that Chernoff's bound tries. They suit backlogs from tens of jobs to 20,000.
_EXPONENTS = 3.0 ** -np.arange(7)
#: Newton's steps stay above this count, since the slope of the fall is infinite at 0.
_LEAST_COUNT = 1e-9


class Spread(NamedTuple):
    """The fluid's count, and those beyond which the law has next to no mass."""

    low: Host
    middle: Host
    high: Host


class Envelope(NamedTuple):
    """For each scenario and step, and last for the time after the end: the counts to hold."""

    lows: Host
    sizes: Host
    #: For each step, the largest distance that a front moves, in units of its own width.
    fronts: Host


def fluid(
    chain: Chain, intervals: Host, count: Host, time: Host, rates: Host | None = None
) -> Host:
    """The solution of n' = rate - down(n), which is exponential on each side of n = servers."""
    servers, service = chain.servers[:, intervals], chain.service_rates[intervals]
    impatience = chain.impatience
    rates = chain.schedule.rates[:, intervals] if rates is None else rates
    at_servers = rates - servers * service

    def followed(count: Host, time: Host, is_above: Host) -> Host:
        pull = np.where(is_above, impatience, service)
        return count + (at_servers - pull * (count - servers)) * time * special.exprel(-pull * time)

    is_above = count > servers
    crosses = np.where(is_above, at_servers < 0, at_servers > 0)
    ahead = np.where(crosses, (servers - count) / at_servers, 0)
    slowing = np.where(is_above, impatience, service) * ahead
    until_crossing = ahead * np.where(slowing > 0, np.log1p(slowing) / slowing, 1)
    first = np.where(crosses, np.minimum(until_crossing, time), time)
    later = followed(followed(count, first, is_above), time - first, ~is_above)
    later = np.maximum(later, 0)  # a long idle spell would round it below
    if chain.room == UNLIMITED:
        return later
    full = servers + chain.room
    if np.any(count > full) and rates.any():  # no one is let in until there is room
        full = np.maximum(full, fluid(chain, intervals, count, time, 0 * rates))
    return np.minimum(later, np.maximum(full, np.where(rates > 0, 0, later)))


def stationary(chain: Chain, nats: Host) -> Spread:
    """The mode of each interval's steady state, and where that has fallen by `nats`; or inf."""
    rates, servers, impatience = chain.schedule.rates, chain.servers, chain.impatience
    service, capacity = chain.service_rates, chain.servers * chain.service_rates
    excess = np.where(rates > capacity, (rates - capacity) / impatience, 0) if impatience else 0
    is_stable = (rates < capacity) | bool(impatience) | (rates == 0)
    mode = np.where(is_stable, np.minimum(rates, capacity) / service + excess, np.inf)
    mode = np.minimum(mode, servers + chain.room)
    rates = np.maximum(rates, TINY)

    def fall(count: Host) -> Host:
        """The integral of log(down / rate) from 0 to `count`."""
        busy = np.minimum(count, servers)
        below = special.xlogy(busy, busy * service / rates) - busy
        if not impatience:
            return below + special.xlogy(count - busy, np.maximum(capacity, TINY) / rates)
        more = impatience * (count - busy)
        gained = special.xlogy(more, (capacity + more) / rates) - more
        gained += special.xlog1py(capacity, more / np.maximum(capacity, TINY))
        return below + gained / impatience

    def end(count: Host, least: Host, most: Host) -> Host:
        """That integral is convex, so Newton's steps come from the far side after the first."""
        log_level = fall(mode) + nats
        for _ in range(_NEWTON_STEPS):
            slope = np.log(np.maximum(chain.down(count), TINY) / rates)
            count = np.clip(count - np.nan_to_num((fall(count) - log_level) / slope), least, most)
        return count

    high = end(mode + 1 + np.sqrt(2 * nats * mode), mode + 1, UNLIMITED)
    low = np.where(fall(0 * mode) < fall(mode) + nats, 0, end(mode / 2, _LEAST_COUNT, mode))
    high = np.where(is_stable, np.where(rates > TINY, high, 0), np.inf)
    return Spread(low, mode, np.minimum(high, servers + chain.room))


def predict(chain: Chain, start: Spread | None, last_servers: Host, nats: float) -> Envelope:
    """Each step may lose about exp(-nats). Without a `start`, the schedule is a cycle."""
    events = chain.schedule.rates * chain.lengths
    steady = stationary(chain, nats + np.log1p(events))
    servers = np.column_stack([chain.servers, last_servers])
    spread = start or _in_mean_state(chain, nats)
    for _ in range(1 if start else 1 + _WARM_UP_CYCLES):
        starts, ends = [], []
        ceilings = _ceilings(chain, spread.high, nats)
        for interval in range(chain.schedule.size):
            starts.append(spread)
            end = _at_end(chain, interval, spread, Spread(*(a[:, interval] for a in steady)), nats)
            ends.append(Spread(end.low, end.middle, np.minimum(end.high, ceilings[:, interval])))
            spread = _after_change(ends[-1], servers[:, interval], servers[:, interval + 1], nats)
    before, after = (Spread(*np.transpose(a, (1, 2, 0))) for a in (starts, ends))
    held = _within_steps(chain, before, after, steady, nats)
    lows, highs = np.column_stack([held.low, spread.low]), np.column_stack([held.high, spread.high])
    if not start:  # the end of a cycle is its start
        lows[:, [0, -1]] = lows[:, [0, -1]].min(axis=1, keepdims=True)
        highs[:, [0, -1]] = highs[:, [0, -1]].max(axis=1, keepdims=True)
    lows, highs = np.floor(lows).clip(0), np.ceil(highs).clip(0, UNLIMITED)
    return Envelope(
        lows.astype(np.int64), (highs - lows + 1).astype(np.int64), _fronts(chain, before, nats)
    )


def _ceilings(chain: Chain, highest_start: Host, nats: float) -> Host:
    """Chernoff's bound on the count at the end of each step, which forgets a backlog that drains.

    With c servers of rate mu, M = E exp(theta N) obeys M' <= growth M + idle. Here growth is
    rate (e^theta - 1) - c mu (1 - e^-theta), and idle makes up for the servers that have no job.
    Patience, a finite room and servers that leave only lower the count.
    """
    theta = _EXPONENTS[:, None, None]
    slowing = -np.expm1(-theta) * chain.service_rates * chain.lengths
    growth = np.expm1(theta) * chain.schedule.rates * chain.lengths - chain.servers * slowing
    # The most that (c - n) exp(theta n) can be is exp(theta c - 1) / theta.
    log_idle = np.log(slowing / theta) + theta * chain.servers - 1
    log_added = log_idle + np.maximum(growth, 0)
    grown = np.cumsum(growth, axis=2)
    all_added = np.logaddexp.accumulate(log_added - grown, axis=2)
    log_moment = grown + np.logaddexp(theta * highest_start[:, None], all_added)
    return np.min((log_moment + nats) / theta, axis=0)


def _in_mean_state(chain: Chain, nats: float) -> Spread:
    """The steady state of a cycle's mean rates, which a short cycle never strays far from."""
    shares, servers = chain.lengths / chain.lengths.sum(), chain.servers
    rates = chain.schedule.rates @ shares
    capacity = (servers * chain.service_rates) @ shares
    capacity += (
        np.maximum(servers - np.roll(servers, -1, axis=1), 0).sum(axis=1) / chain.lengths.sum()
    )
    # Whole servers are needed, so the arrivals are scaled to keep the load.
    whole = np.ceil(servers @ shares)
    first = chain.schedule.laws[chain.schedule.which[0, 0]]
    rates = rates * np.where(capacity > 0, whole / first.moment(1) / capacity, 1)
    mean = chain.on(Schedule.of(np.ones(1), rates[:, None], (first,), whole[:, None]))
    return Spread(*(column[:, 0] for column in stationary(mean, np.array(nats))))


def _wander(
    chain: Chain, intervals: Host, start: Host, end: Host, nats: float
) -> tuple[Host, Host]:
    """The part of a spread that survives a step, and the square of what the step adds to it."""
    length = chain.lengths[intervals]
    pull = np.minimum(chain.service_rates[intervals], chain.impatience) * length
    departures = chain.down(np.maximum(start, end), intervals)
    events = (chain.schedule.rates[:, intervals] + departures) * length
    return np.exp(-pull), 2 * nats * events * special.exprel(-2 * pull)


def _at_end(chain: Chain, interval: int, start: Spread, steady: Spread, nats: float) -> Spread:
    """Each end is bounded twice: by the free spread about the fluid, and by the steady state,
    towards which it drifts at least as fast as it does there.
    """
    length, rates = chain.lengths[interval], chain.schedule.rates[:, interval]
    middle = fluid(chain, interval, start.middle, length)
    kept, added = _wander(chain, interval, start.middle, middle, nats)
    skew = _SKEW * nats

    def gap(before: Host) -> Host:
        return np.sqrt((kept * np.maximum(before - skew, 0)) ** 2 + added) + skew

    def drifted(count: Host, towards: Host, sign: int) -> Host:
        down = chain.down(np.minimum(towards, UNLIMITED), interval)
        return (
            count
            + (rates - down) * length
            + sign * (np.sqrt(2 * nats * (rates + down) * length) + skew)
        )

    high = np.maximum(steady.high, drifted(start.high, steady.high, 1))
    high = np.minimum(high, middle + gap(start.high - start.middle))
    # No count rises without an arrival that is let in.
    admitted = np.where(rates > 0, chain.servers[:, interval] + chain.room, 0)
    high = np.minimum(high, np.maximum(start.high, admitted))
    low = np.minimum(steady.low, drifted(start.low, steady.low, -1))
    low = np.maximum(low, middle - gap(start.middle - start.low))
    return Spread(np.clip(low, 0, middle), middle, np.maximum(high, middle))


def _after_change(end: Spread, servers: Host, staying: Host, nats: float) -> Spread:
    """The servers that go take their share of the jobs in service, which is itself random."""
    going = np.maximum(servers - staying, 0) / np.maximum(servers, 1)
    counts = np.array(end)
    busy = np.minimum(counts, servers)
    low, middle, high = counts - going * busy
    added = 2 * nats * going * (1 - going) * busy * (1 - busy / np.maximum(servers, 1))
    added_low, _, added_high = added
    skew_low = np.where(going > 0, _SKEW * nats, 0)
    skew_high = np.where(added_high > 0, going * _SKEW * nats, 0)
    low = middle - np.sqrt((middle - low) ** 2 + added_low) - skew_low
    high = middle + np.sqrt((high - middle) ** 2 + added_high) + skew_high
    return Spread(np.maximum(low, 0), middle, np.minimum(high, end.high))


def _within_steps(chain: Chain, start: Spread, end: Spread, steady: Spread, nats: float) -> Spread:
    """A narrow start first spreads against its drift, by no more than the steady state does."""
    free = np.sqrt(_wander(chain, slice(None), start.middle, end.middle, nats)[1]) + _SKEW * nats
    rise = np.where(chain.schedule.rates > 0, np.fmin(steady.high - steady.middle, free), 0)
    fall = np.fmin(np.where(steady.low > 0, steady.middle - steady.low, np.inf), free)
    highest = np.minimum(start.middle + rise, chain.servers + chain.room)
    high = np.maximum(np.maximum(start.high, end.high), highest)
    return Spread(
        np.minimum(np.minimum(start.low, end.low), start.middle - fall), start.middle, high
    )


def _fronts(chain: Chain, start: Spread, nats: float) -> Host:
    """The fluid's speed, times the time since the step began, over the deviation of the count."""
    every, rates, found = slice(None), chain.schedule.rates, 0.0
    gaps = np.minimum(start.middle - start.low, start.high - start.middle)
    first_variance = np.maximum(gaps - _SKEW * nats, 0) ** 2 / (2 * nats)
    for time in _FRONT_TIMES[:, None] * chain.lengths:
        count = fluid(chain, every, start.middle, time)
        down, full = chain.down(count), chain.servers + chain.room
        up = np.where(count > full, 0, np.where(count == full, np.minimum(rates, down), rates))
        pull = np.where(count > chain.servers, chain.impatience, chain.service_rates) * time
        variance = np.minimum(first_variance, count) * np.exp(-2 * pull)
        variance += (up + down) * time * special.exprel(-2 * pull)
        found = np.maximum(found, np.abs(up - down) * time / np.sqrt(variance + 1))
    return np.max(found, axis=0)
