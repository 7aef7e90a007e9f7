"""Queue lengths, delays and service levels over a real day, beside qplex and Ciw."""

from functools import partial

import numpy as np
from scipy import stats

import gpuinv as gi

from .measure import duration, heading, in_units, largest_error, row, timed
from .oracles.queue_chain import Chain, erlang
from .scenarios import APRIL_15, ENDS, counts, runway

HOURS, N = 60.0 * np.arange(5, 22), np.arange(60)
PHASES, MEAN, PROMISE = 3, 1.8, 15


def disrupted():
    """Half an hour's outage, then an hour and a half at speed 0.6."""
    speeds = np.ones(96)
    speeds[58:60], speeds[60:66] = 0, 0.6
    return runway(counts()[APRIL_15], gi.Gamma(mean=MEAN, scv=0.3), speeds=speeds)


def service_levels(queue):
    return queue.waiting_time(HOURS, until=HOURS + 60).cdf(PROMISE)


def targets():
    heading("A day with an outage", "Case", "Time", "Figure", "Target")
    in_units("P(N > n), 96 x 60", lambda: disrupted().queue_length(ENDS).sf(N), 40)
    in_units("The sojourn's isf(0.05)", lambda: disrupted().sojourn_time(ENDS).isf(0.05), 15)
    in_units("The service level in 17 hours", lambda: service_levels(disrupted()), 25)
    seconds = timed(lambda: service_levels(runway(counts())), 1, is_warm=True)[0]
    row("The same on each day of the year, with Erlang-9 and no outage", duration(seconds), "", "")


def qplex_tails(arrivals, step=0.02):
    """P(N > n) at the ends of the intervals, in discrete time."""
    import qplex

    edges = step * (np.arange(1, 10 * MEAN / step) + 0.5)
    masses = np.diff(stats.gamma.cdf(edges, PHASES, scale=MEAN / PHASES), prepend=0)
    model, tails = qplex.StandardMultiserver(), []
    model.number_of_servers = 1
    model.service_duration_pmf = dict(enumerate((masses / masses.sum()).tolist(), start=1))
    for count in arrivals:
        poisson = stats.poisson.pmf(np.arange(6), count / 15 * step)
        model.number_of_arrivals_pmf = dict(enumerate((poisson / poisson.sum()).tolist()))
        for _ in range(round(15 / step)):
            model.step()
        present = model.get_number_of_entities_in_system_pmf()
        tails.append(1 - np.cumsum([present.get(n, 0.0) for n in N.tolist()]))
    return np.array(tails)


def ciw_service_levels(arrivals, runs):
    import ciw

    jobs = []
    for run in range(runs):
        ciw.seed(run)
        source = ciw.dists.PoissonIntervals((arrivals / 15).tolist(), ENDS.tolist(), ENDS[-1])
        network = ciw.create_network(
            arrival_distributions=[source],
            service_distributions=[ciw.dists.Gamma(PHASES, MEAN / PHASES)],
            number_of_servers=[1],
        )
        queue = ciw.Simulation(network)
        queue.simulate_until_max_time(100 * ENDS[-1])
        jobs += [(job.arrival_date, job.waiting_time) for job in queue.get_all_records()]
    came, waited = np.transpose(jobs)
    return [np.mean(waited[(came >= hour) & (came < hour + 60)] <= PROMISE) for hour in HOURS]


def compare():
    heading("A day with Erlang-3 service", "Question", "Method", "Time", "Largest error")
    day = counts()[APRIL_15]
    chain = Chain([15] * 96, day / 15, erlang(PHASES, MEAN), room=150)
    # qplex takes minutes over a day, so it gets the busiest half hour, from an empty queue.
    rush = day[25:27]
    short = Chain([15] * 2, rush / 15, erlang(PHASES, MEAN), room=150)
    tails = [short.queue_length_sf(t, N) for t in ENDS[:2]]
    levels = [1 - chain.over_arrivals(chain.waiting_sf, t, t + 60, [PROMISE])[0] for t in HOURS]

    def ours(arrivals):
        return gi.PiecewiseMG1([15] * arrivals.size, arrivals / 15, gi.Erlang(k=PHASES, mean=MEAN))

    for question, method, compute, expected in (
        ("P(N > n)", "gpuinv", lambda: ours(rush).queue_length(ENDS[:2]).sf(N), tails),
        ("P(N > n)", "qplex, step 0.02", partial(qplex_tails, rush), tails),
        ("Service level", "gpuinv", lambda: service_levels(ours(day)), levels),
        ("Service level", "Ciw, 200 runs", partial(ciw_service_levels, day, 200), levels),
    ):
        seconds, found = timed(compute, 1, is_warm=method != "gpuinv")
        row(question, method, duration(seconds), largest_error(found, expected))
