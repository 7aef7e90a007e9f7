"""What a call would take, from the planner alone."""

import math
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ..._backend import selection
from ..._backend.cards import Blocks, Card
from ..._backend.kernels import reduced
from ..._backend.memory import in_units
from ..._base import checks, effort
from ..._base.accuracy import DEFAULT_ATOL
from ..._base.types import Host
from ..._inversion.panels import Panels
from ..core.question import Question
from ..core.scenarios import Scenarios
from ..core.setting import Setting, sample_of
from ..core.sites import by_scenario, site
from ..core.smooth_rate import Varying
from .basis.steps import LEAST_SCENARIOS
from .plan.faint import Leeway
from .plan.solver import Needs, solvers
from .questions.engine import OneServerEngine
from .read.nested import Nested

#: The temporaries of one tile that may be alive at once, a leg's states among them; counted.
_TEMPORARIES = 80

#: A question that integrates over time is this many times the work of its march alone; measured on
#: real days, where it is 1 for a service level and 12 for a queue length.
_READINGS = 4
#: The products of one step of a batch in its tables, with its readings; measured on real days.
_PRODUCTS_PER_STEP = 5000
#: Readings and large steps are shared out among more blocks than any card runs at once.
_MANY_BLOCKS = 10_000


@dataclass(frozen=True)
class Plan:
    """What a grid of tail probabilities takes, if its first self-check passes. Print it.

    `levels` is the number of steps in time, `nodes` the number of transform values that each
    step carries, and `bytes` the memory for the result and the work together. With scenarios,
    `shape` begins with their axes, and `levels` and `nodes` are those of the most demanding.

    >>> queue = gi.PiecewiseMG1([10, 10], [0.5, 1.2], gi.Exponential(mean=1))
    >>> queue.plan([5, 20], [1, 2, 3]).levels
    2
    """

    method: str
    backend: str
    shape: tuple[int, ...]
    levels: int
    nodes: int
    bytes: int

    def __str__(self) -> str:
        lines = {
            "method": self.method,
            "back end": self.backend,
            "result": f"{math.prod(self.shape):,} points, shape {self.shape}",
            "levels": f"{self.levels:,}",
            "nodes": f"{self.nodes:,} per level",
            "bytes": f"{self.bytes:,} ({in_units(self.bytes)})",
        }
        return "\n".join(f"{name:<9} {text}" for name, text in lines.items())


class CallSize(NamedTuple):
    steps: int = 0
    nodes: int = 0
    #: Bytes besides the result and the tiles.
    memory: int = 0
    #: In the terms of `_base/effort.py`, for both attempts: all, and the steps of one scenario.
    work: float = 0.0
    in_sequence: float = 0.0


def size_of(setting: Setting, scenarios: dict[str, Host], t: Host, x: Host) -> CallSize:
    """For ``workload(t).sf(x)`` at the default tolerance, if its first check passes."""
    t, x = np.unique(t[t > 0]), np.unique(np.append(x[(x > 0) & (x < np.inf)], 0))
    schedule = setting.schedule(scenarios)
    law = setting.law(Question("workload"), schedule)
    sites = site(np.arange(schedule.scenarios)[:, None], t).ravel()
    if not sites.size:
        return CallSize()
    if isinstance(law, Varying):
        law = list(islice(law.engines(sites), 3))[-1]
    assert isinstance(law, OneServerEngine)
    workload = law.workload
    workload.check_method(t)
    problem, x, sizes = workload.problem, Panels.graded(x).nodes, []
    origins = problem.schedule.edge_sites[:, :-1].ravel()
    sites = Panels.graded(sites + 1j * workload.elapsed, origins).nodes
    with np.errstate(all="ignore"):
        needs = Needs(sites, x, DEFAULT_ATOL, leeway=Leeway(DEFAULT_ATOL, problem.hazard))
        for solver in solvers(problem, needs):
            resolution = list(islice(solver.resolutions(), 2))[-1]
            nodes = solver.layout(resolution).size
            if workload.method == "nested":
                first = sites[next(by_scenario(sites))]
                _, nestings = Nested(problem).nestings(first, x, DEFAULT_ATOL)
                nodes = list(islice(nestings, 2))[-1].nodes
            works = 2 * solver.work(resolution), 2 * solver.work_in_sequence(resolution)
            sizes.append(
                CallSize(solver.steps.schedule.size, nodes, solver.bytes(resolution), *works)
            )
    steps, nodes, memory, work, in_sequence = np.transpose(sizes)
    largest = int(steps.max()), int(nodes.max()), int(memory.max())
    return CallSize(*largest, work.sum(), in_sequence.max())


def spared_work(
    setting: Setting, scenarios: dict[str, Host], t: Host, integrates: bool, card: Card
) -> float:
    """The steps of a scenario follow each other, so they fill one block. Readings fill any card."""
    count = len(scenarios["rates"])
    is_smooth = not any(law.is_rough for law in setting.laws)
    if count >= LEAST_SCENARIOS and is_smooth and setting.initial is not None:
        intervals = 1 + np.searchsorted(np.cumsum(setting.durations), t.max(initial=0))
        return card.spares(reduced.blocks_for(count, 2 * int(intervals) * _PRODUCTS_PER_STEP))
    some = sample_of(scenarios)
    size = size_of(setting, some, t, np.ones(1))
    total = size.work * count / max(1, len(some["rates"])) * (_READINGS if integrates else 1)
    marching = min(count * size.in_sequence, total)
    parts = Blocks.sharing(marching, count), Blocks.sharing(total - marching, _MANY_BLOCKS)
    return sum(map(card.spares, parts))


def plan_of(
    setting: Setting, scenarios: Scenarios, t: Any, x: Any, method: str, backend: str | None
) -> Plan:
    """The sizes of `workload(t).sf(x)`, with no work on a device."""
    home = selection.home_of({"t": t, "x": x, "rates": scenarios.like})
    t, x = checks.numbers("t", t), checks.numbers("x", x)
    setting.check(t.ravel())
    shape = (*(scenarios.shape if setting.weights is None else ()), *t.shape, *x.shape)
    size = size_of(setting, scenarios.on_host(), t, x)
    points = math.prod(shape)

    def work(card: Card) -> float:
        times = t[np.isfinite(t)]
        spared = setting.work(Question("workload"), scenarios.on_host(), times, card)
        return spared + effort.PER_POINT * points

    device = selection.choose(selection.resolve(backend), home, work)
    temporaries = 16 * _TEMPORARIES * device.tile if size.steps else 0
    memory = 8 * points + size.memory + temporaries
    return Plan(method, device.name, shape, size.steps, size.nodes, memory)
