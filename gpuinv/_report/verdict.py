"""The answer of a report, in sentences."""

import math

import numpy as np

from .lengths import percent, rounded
from .summary import Summary


def verdict(summary: Summary) -> list[str]:
    """The first sentence is the headline."""
    figures = summary.figures
    if not figures["arrivals"]:
        return ["Nothing arrives in this schedule."]
    sentences = []
    if summary.is_staffed:
        hours, most = rounded(figures["server_hours"]), f"{figures['most_servers']:,.0f}"
        sentences.append(f"The least roster takes {hours} server hours, with a peak of {most}.")
    level = percent(figures["service_level"])
    sentences.append(f"{level} of arrivals start service within {summary.target}.")
    for part in (
        about_the_replay,
        _about_the_level,
        _about_the_worst,
        _about_the_queue,
        _about_the_pooling,
    ):
        sentences += part(summary)
    return sentences


def _about_the_pooling(summary: Summary) -> list[str]:
    if summary.pooled_days == 1:
        return []
    days = f"{summary.pooled_days:,} days"
    return [f"The periods and the queue describe a day drawn at random from the {days}."]


def about_the_replay(summary: Summary) -> list[str]:
    trace = summary.trace
    if not trace or trace.services is None:
        return []
    if trace.obstacle:
        return [f"There is no exact replay, since {trace.obstacle}."]
    whole = trace.columns(summary.edges[[0, -1]], summary.within)
    level = percent(whole["replayed_service_level"][0])
    waits = whole["replayed_mean_wait"][0], summary.rows.overall("mean_wait")
    replayed, modelled = map(summary.lengths.spoken, waits)
    sentences = [
        f"A replay of the log gives {level}, and a mean wait of {replayed} "
        f"where the model has {modelled}."
    ]
    if trace.is_coarse:
        tick = summary.lengths._replace(typed=None).exactly(trace.tick)
        sentences.append(
            f"Its stamps are whole multiples of {tick}, so it spreads the jobs of each at random."
        )
    return sentences


def about_the_speed(summary: Summary) -> str:
    speed = summary.least_speed
    if isinstance(speed, str):
        return speed
    return f"The least speed that meets the target in every period is {speed:.5g} times this one."


def _about_the_level(summary: Summary) -> list[str]:
    if summary.level is None:
        return []
    figures, wanted = summary.figures, f"{100 * summary.level:.6g}%"
    missing = _missing(summary, figures["periods_missed"])
    sentences = [f"{missing.capitalize()} the target of {wanted}."]
    if not summary.is_many:
        sentences.append(about_the_speed(summary))
    elif summary.is_staffed:
        sentences.append(_about_erlang_c(summary))
    elif summary.need is not None:
        needed, given = (rounded(figures[name]) for name in ("needed_server_hours", "server_hours"))
        sentences.append(
            f"The least roster for it takes {needed} server hours, where this one has {given}."
        )
    return sentences


def _about_erlang_c(summary: Summary) -> str:
    figures = summary.figures
    hours, ours = figures["erlang_c_server_hours"], figures["server_hours"]
    more = hours / ours - 1 if ours else 0.0
    cost = f"{abs(more):.1%} {'more' if more > 0 else 'fewer'}" if more else "the same"
    missing = _missing(summary, figures["erlang_c_periods_missed"])
    return (
        f"The Erlang C roster would take {rounded(hours)} server hours, {cost}. It would really "
        f"achieve {percent(figures['erlang_c_service_level'])}, and with it {missing} the target."
    )


def _missing(summary: Summary, missed: int) -> str:
    if not missed:
        return "every period meets"
    periods = np.count_nonzero(summary.rows.columns["arrivals"])
    return f"{missed:,} of {periods:,} periods {'misses' if missed == 1 else 'miss'}"


def _about_the_worst(summary: Summary) -> list[str]:
    figures, wait = summary.figures, summary.rows.columns["mean_wait"][summary.rows.worst]
    period, level = figures["worst_period"], percent(figures["worst_service_level"])
    waiting = f" and a mean wait of {summary.lengths.spoken(wait)}" if math.isfinite(wait) else ""
    sentences = [f"The worst period is {period}, with {level}{waiting}."]
    if summary.days:
        level = percent(figures["worst_day_service_level"])
        sentences.append(f"The worst day is {figures['worst_day']}, with {level}.")
    return sentences


def _about_the_queue(summary: Summary) -> list[str]:
    figures, who = summary.figures, "waiting" if summary.is_many else "in the system"
    peak, left = rounded(figures["peak_queue"]), rounded(figures["left_at_end"])
    sentences = [
        f"The mean queue peaks at {peak} {who} at {figures['peak_queue_time']}, "
        f"and {left} are still present at the end."
    ]
    if summary.is_many and summary.queue.patience:
        sentences.append(f"{percent(figures['abandoned'])} of arrivals give up.")
    if summary.is_many and summary.queue.room is not None:
        sentences.append(f"{percent(figures['blocked'])} of arrivals find no room.")
    return sentences
