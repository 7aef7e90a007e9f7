"""The steps of `stretches.py` as loops, for Numba. A scenario's state stays in the cache."""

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
    """Take the scenarios start..stop-1 from states[:, 0] through all their steps.

    One of the three sums K is spared, since for any p left of the contour

        K(1, s) = sum of w / (length (xi - p)) + (phi(s) - p) K(1 / (xi - p), s).

    p is 0, unless the contour is shifted to the left. Then there are no arrivals to need it.
    """
    prefer_wide_vectors()
    abscissa, longest, pole = constants
    line_squares, line_parts = padded(heights)
    xi_squares, xi_parts = padded(xi_nodes.imag.copy())
    for n in range(nodes.size):
        split_weight(line_parts, 1, n, known[n], heights[n])
    for scenario in range(start, stop):
        for step in range(order.shape[1]):
            kind, carry = order[scenario, step], carries[scenario, step]
            state, later = states[scenario, step], states[scenario, step + 1]
            if kind < 0:
                later[:], boundaries[scenario, step] = state, 0
                continue
            length, shift, rate, speed = table[kind]
            source, offset, constant = feeds[scenario, step] * rate, max(shift, 0) * length, 0.0
            for n in range(nodes.size):
                split_weight(line_parts, 0, n, carry * state[n], heights[n])
            for k in range(xi_nodes.size):
                over_xi, boundary = length / (offset + xi_nodes[k]), 0j
                if speed > 0:
                    eta = roots[kind, k]
                    own, unit, _ = three_sums(line_parts, line_squares, (eta - abscissa) * longest)
                    boundary = own / (unit * (eta + pole)) + source * root_tails[kind, k] * over_xi
                boundaries[scenario, step, k] = boundary
                constant += 2 * (xi_weights[k] * over_xi).real / length
                split_weight(xi_parts, 0, k, xi_weights[k] * over_xi, xi_nodes[k].imag)
                split_weight(xi_parts, 1, k, xi_weights[k] * boundary, xi_nodes[k].imag)
            for n in range(nodes.size):
                tail = tails[laws[kind], n]
                phi = nodes[n] * (speed - rate * tail)
                point = xi_nodes[0].real + (shift - phi) * length
                fed, drained, _ = three_sums(xi_parts, xi_squares, point)
                kept = constant + (phi - min(shift, 0)) * fed
                later[n] = carry * state[n] * kept + weights[n] * (source * tail * fed - drained)
