"""The hooks of a law as requests to the driver."""

from collections.abc import Callable

import numpy as np

from ..._base.accuracy import Estimate
from ..._base.types import Host
from ..._distributions.goal import Goal, Kind
from ..._distributions.law import Law
from .crossings import Crossed
from .driver import Request


def pairs(kind: Kind, rows: Host, x: Host, goal: Goal) -> Request[Law]:
    return Request(rows, x, lambda law, rows, x, goal: law.pairs(kind, rows, x, goal), goal)


def quantiles(upper: bool, rows: Host, q: Host, goal: Goal) -> Request[Law]:
    return Request(rows, q, lambda law, rows, q, goal: law.quantiles(upper, rows, q, goal), goal)


def crossings(rows: Host, levels: Host, goal: Goal) -> Request[Law]:
    def ask(law: Law, rows: Host, levels: Host, goal: Goal) -> Estimate:
        assert isinstance(law, Crossed)
        return law.crossings(rows, levels, goal)

    return Request(rows, levels, ask, goal)


def by_row(hook: Callable[[Law, Host, Goal], Estimate], rows: Host, goal: Goal) -> Request[Law]:
    """For a `hook` that takes no points."""
    return Request(rows, np.zeros(rows.size), lambda law, own, _, goal: hook(law, own, goal), goal)


def moments(rows: Host, order: int, goal: Goal) -> Request[Law]:
    return by_row(lambda law, rows, goal: law.moments(rows, order, goal), rows, goal)


def masses_at_infinity(rows: Host, goal: Goal) -> Request[Law]:
    return by_row(lambda law, rows, goal: law.masses_at_infinity(rows, goal), rows, goal)
