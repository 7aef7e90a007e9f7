"""A small problem for each fused kernel. A GPU must solve them as the host's twins do."""

from collections.abc import Callable

import numpy as np

from ..._base.types import Array, Host
from ..device import Device
from .births import Births
from .bundles import Bundles
from .cauchy import cauchy_sum
from .fronts import largest_fronts
from .loops import PROBES
from .march import Leg
from .mixtures import poisson_mixtures
from .picks import picked_products
from .reduced import RateTable, Readings, ReducedMarch
from .roots import roots_on_line
from .stretches import Carrier, Stretches

#: More nodes than a block has threads, so that the loops over them are tried.
_NODES = 150
#: A short contour. The trials compare arithmetic, and invert nothing.
_XI_NODES = 3 + 2j * np.arange(5)
#: Two kinds of stretch, the second of them an outage: length, shift, rate and speed.
_KINDS = np.array([[1.0, 0.1, 0.8, 1.0], [2.0, 0.0, 0.5, 0.0]])


def _line(device: Device) -> tuple[Carrier, Array, Array]:
    """A line, hc of an exponential law on it, and two weighted transforms."""
    u = (np.arange(_NODES) + 0.5) / 6
    nodes, weights = 0.1 + 1j * np.sinh(u), np.cosh(u) / (12 * np.pi)
    arrays = nodes, weights + 0j, -nodes.imag, weights / (nodes + 1)
    states = weights / (nodes + np.array([[2], [3]]))
    tails = device.put(1 / (1.5 + nodes[None, :]))
    on_line, weighted, heights, known = map(device.put, arrays)
    return (
        Carrier(device, on_line, weighted, heights, known, 0.1, 1.0, 1.0),
        tails,
        device.put(states),
    )


def _stretches(device: Device) -> Stretches:
    roots = _XI_NODES + np.array([[0.5], [0.7]])
    return Stretches(device, _KINDS, *map(device.put, (_XI_NODES, roots, 1 / (1.5 + roots))))


def _cauchy(device: Device) -> list[Array]:
    line, _, states = _line(device)
    return [cauchy_sum(device, states[None, ...], line.heights, device.put(_XI_NODES[None, :]))]


def _roots(device: Device) -> list[Array]:
    line, tails, _ = _line(device)
    xi = device.put(_XI_NODES[None, :])
    return [*roots_on_line(line, tails, np.zeros(1, dtype=int), xi, np.array([0.8]))]


def _march(device: Device) -> list[Array]:
    line, tails, states = _line(device)
    order, factors = np.array([[0, 1, 0], [1, -1, 0]]), np.full((2, 3), 0.9)
    weights, laws = device.put(1 / _XI_NODES), np.zeros(2, dtype=int)
    return [
        *Leg(line, _stretches(device), weights, tails, laws, order, factors, factors).run(states)
    ]


def _bundles(device: Device) -> Bundles:
    line, tails, states = _line(device)
    places, factors = np.array([[1, 0, 0], [0, 1, 0]]), np.array([[0.9, 1.1], [1.0, 0.5]])
    weights = device.put(1 / _XI_NODES)
    return Bundles(line, _stretches(device), weights, tails, states, places, factors)


def _evolve(device: Device) -> list[Array]:
    bundles, times = _bundles(device), (np.array([0, 1, 0]), np.array([0.6, 0.7, 1.0]))
    return [bundles.later(*times, is_integral) for is_integral in (False, True)]


def _picks(device: Device) -> list[Array]:
    table, rows = device.put(np.cos(np.arange(3.0 * _NODES)).reshape(3, -1)), np.arange(7) % 3
    return [picked_products(device, table, table, rows, rows // 2)]


def _births(device: Device) -> list[Array]:
    rates, counts = np.full((1, 2), 1.5), np.array([[3, 1, 2]])
    held, weights = (0 * counts, 0 * counts + 6), 1 / _XI_NODES
    chain = Births(device, rates, rates, rates, counts, *held, 4, _XI_NODES, weights[None], weights)
    return [*chain.run(device.put(np.full((1, 6), 1 / 6)))]


def _waves(*shape: int) -> Host:
    """Numbers from 0 to 1 with no pattern that a wrong index would keep."""
    return np.cos(np.arange(1.0, 1 + np.prod(shape)) ** 2).reshape(shape) ** 2


def _reduced(device: Device) -> list[Array]:
    """A step to more coordinates than a block takes at once, one back, and a reading."""
    counts, widths = np.array([3, 1, 0, 2]), (PROBES + 30, PROBES + 2, 3)
    tables = [RateTable(counts, _waves(6, width), _waves(3), 0.5, 2.2) for width in widths]
    choices = (3 * _waves(_NODES, 3)).astype(int) - 1
    edges, firsts = np.array([0, 2, 2, 3]), np.arange(4)
    readings = Readings(edges, np.full(4, 2), firsts, _waves(4), firsts > 1, 6)
    rates = np.round(_waves(_NODES, 3), 1)
    march = ReducedMarch(device, tables, choices, readings, common_rates=np.array([0.0, 0.3]))
    return [*march.run(device.put(rates), device.put(_waves(1, 2)))]


def _fronts(device: Device) -> list[Array]:
    return [largest_fronts(device, device.put(2 * _waves(_NODES, 5)), _waves(5, 4), _waves(4))]


def _mixtures(device: Device) -> list[Array]:
    masses = device.put(_waves(_NODES, 7))
    return [poisson_mixtures(device, masses, 9 * masses, 5)]


#: For the name of each kernel, its results on a device.
TRIALS: dict[str, Callable[[Device], list[Array]]] = {
    "cauchy": _cauchy,
    "roots": _roots,
    "march": _march,
    "boundaries": lambda device: [_bundles(device).boundaries],
    "evolve": _evolve,
    "picks": _picks,
    "births": _births,
    "reduced": _reduced,
    "fronts": _fronts,
    "mixtures": _mixtures,
}
