"""The march of `march.py` as loops, for Numba. A scenario's state stays in the cache."""

from ..._base.types import Host
from .cauchy_numba import padded, prefer_wide_vectors, split_weight, three_sums


def fill_march(
    order: Host,
    carries: Host,
    feeds: Host,
    table: Host,
    laws: Host,
    roots: Host,
    root_tails: Host,
    tails: Host,
    xi_nodes: Host,
    xi_weights: Host,
    nodes: Host,
    weights: Host,
    heights: Host,
    known: Host,
    constants: Host,
    states: Host,
    boundaries: Host,
    start: int,
    stop: int,
) -> None:
    """Take the scenarios start..stop-1 from states[:, 0] through all their steps."""
    prefer_wide_vectors()
    abscissa, longest, pole = constants
    line_squares, line_parts = padded(heights)
    xi_squares, xi_parts = padded(xi_nodes.imag.copy())
    for n in range(nodes.size):
        split_weight(line_parts, 1, n, known[n], heights[n])
    for k in range(xi_nodes.size):
        split_weight(xi_parts, 0, k, xi_weights[k], xi_nodes[k].imag)
    for scenario in range(start, stop):
        for step in range(order.shape[1]):
            kind, carry = order[scenario, step], carries[scenario, step]
            state, later = states[scenario, step], states[scenario, step + 1]
            if kind < 0:
                later[:], boundaries[scenario, step] = state, 0
                continue
            length, shift, rate, speed = table[kind]
            source = feeds[scenario, step] * rate
            for n in range(nodes.size):
                split_weight(line_parts, 0, n, carry * state[n], heights[n])
            for k in range(xi_nodes.size):
                over_xi, boundary = length / (shift * length + xi_nodes[k]), 0j
                if speed > 0:
                    eta = roots[kind, k]
                    own, unit, _ = three_sums(line_parts, line_squares, (eta - abscissa) * longest)
                    boundary = own / (unit * (eta + pole)) + source * root_tails[kind, k] * over_xi
                boundaries[scenario, step, k] = boundary
                split_weight(xi_parts, 1, k, xi_weights[k] * over_xi, xi_nodes[k].imag)
                split_weight(xi_parts, 2, k, xi_weights[k] * boundary, xi_nodes[k].imag)
            for n in range(nodes.size):
                tail = tails[laws[kind], n]
                point = xi_nodes[0].real + (shift - nodes[n] * (speed - rate * tail)) * length
                kept, fed, drained = three_sums(xi_parts, xi_squares, point)
                later[n] = carry * state[n] * kept + weights[n] * (source * tail * fed - drained)
