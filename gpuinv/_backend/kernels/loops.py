"""The loops of the kernels that have a twin in Numba.

They share one file, since Numba renews its cache only when the file of the compiled function
changes, and not when that of a helper does.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._base.types import Host

#: The rows of weights that share one reciprocal. A step in time has three.
ROWS = 3
#: The doubles in the widest vector. A remainder would be summed one by one.
VECTOR = 8
#: Added to each probability, since processors are slow on subnormal numbers.
ABOVE_UNDERFLOW = 1e-300
#: The random projections that measure what a reduced step drops. Their root mean square is within
#: a factor 2 of the norm in nine steps of ten, and the sum over the steps is far closer.
PROBES = 6
#: The scenarios that take a reduced step together, while its table is in the cache; tuned.
BLOCK = 64


def prefer_wide_vectors() -> None:
    """Compiled, this lets the calling function use AVX-512, which LLVM avoids by default."""


def split_weight(parts: Host, row: int, k: int, weight: complex, height: float) -> None:
    """Store the two real weights that stand for a complex one."""
    parts[2 * row, k], parts[2 * row + 1, k] = 2 * weight.real, 2 * weight.imag * height


def padded(heights: Host) -> tuple[Host, Host]:
    """y^2, and room for the weights, up to whole vectors. The padding has no weight."""
    size = -(-heights.size // VECTOR) * VECTOR
    squares = np.full(size, heights[-1] ** 2 if heights.size else 0.0)
    squares[: heights.size] = heights * heights
    return squares, np.zeros((2 * ROWS, size))


def three_sums(parts: Host, squares: Host, z: complex) -> tuple[complex, complex, complex]:
    """S(z) for three rows. Inlined, so a row that the caller drops costs nothing."""
    prefer_wide_vectors()
    real, imag = (z.real - z.imag) * (z.real + z.imag), 2 * z.real * z.imag
    re0 = im0 = re1 = im1 = re2 = im2 = re3 = im3 = re4 = im4 = re5 = im5 = 0.0
    for k in range(squares.size):
        shifted = real + squares[k]
        reciprocal = 1.0 / (shifted * shifted + imag * imag)
        shifted *= reciprocal
        re0 += parts[0, k] * shifted
        im0 += parts[0, k] * reciprocal
        re1 += parts[1, k] * shifted
        im1 += parts[1, k] * reciprocal
        re2 += parts[2, k] * shifted
        im2 += parts[2, k] * reciprocal
        re3 += parts[3, k] * shifted
        im3 += parts[3, k] * reciprocal
        re4 += parts[4, k] * shifted
        im4 += parts[4, k] * reciprocal
        re5 += parts[5, k] * shifted
        im5 += parts[5, k] * reciprocal
    return (
        z * complex(re0, -imag * im0) + complex(re1, -imag * im1),
        z * complex(re2, -imag * im2) + complex(re3, -imag * im3),
        z * complex(re4, -imag * im4) + complex(re5, -imag * im5),
    )


def fill_sums(weights: Host, heights: Host, points: Host, out: Host, start: int, stop: int) -> None:
    """Fill `out` at the flattened points start..stop-1."""
    prefer_wide_vectors()
    rows, width = weights.shape[1], points.shape[1]
    if start == stop:
        return
    squares, parts = padded(heights)
    for member in range(start // width, (stop - 1) // width + 1):
        for row in range(0, rows, ROWS):
            second, third = min(row + 1, rows - 1), min(row + 2, rows - 1)
            for k in range(heights.size):
                split_weight(parts, 0, k, weights[member, row, k], heights[k])
                split_weight(parts, 1, k, weights[member, second, k], heights[k])
                split_weight(parts, 2, k, weights[member, third, k], heights[k])
            for j in range(max(0, start - member * width), min(width, stop - member * width)):
                sums = three_sums(parts, squares, points[member, j])
                out[member, row, j], out[member, second, j], out[member, third, j] = sums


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


def solve_step(rates: Host, counts: Host, state: Host, nodes: Host, work: Host) -> None:
    """P(z) of `births.py` for all nodes at once, into work[0] + i work[1], by Thomas's algorithm.

    A pivot is the rate up plus an excess, which has a recursion of its own without a difference.
    """
    prefer_wide_vectors()
    arrivals, service, impatience = rates
    servers, limit, low, size = counts
    width = nodes.shape[1]
    # For the state below: its excess over its pivot, and its flow upwards.
    lost_re, lost_im, flow_re, flow_im = (
        np.ones(width),
        np.zeros(width),
        np.zeros(width),
        np.zeros(width),
    )
    for i in range(size):
        n = low + i
        up = arrivals if n < limit else 0.0
        down = service * min(n, servers) + impatience * max(n - servers, 0)
        source = state[i] + ABOVE_UNDERFLOW
        for k in range(width):
            excess_re, excess_im = nodes[0, k] + down * lost_re[k], nodes[1, k] + down * lost_im[k]
            pivot_re = excess_re + up
            scale = 1.0 / (pivot_re * pivot_re + excess_im * excess_im)
            stay_re, stay_im = pivot_re * scale, -excess_im * scale
            lost_re[k] = excess_re * stay_re - excess_im * stay_im
            lost_im[k] = -up * stay_im
            in_re, in_im = source + flow_re[k], flow_im[k]
            own_re, own_im = in_re * stay_re - in_im * stay_im, in_re * stay_im + in_im * stay_re
            flow_re[k], flow_im[k] = up * own_re, up * own_im
            work[0, i, k], work[1, i, k] = own_re, own_im
            work[2, i, k], work[3, i, k] = stay_re, stay_im
    for i in range(size - 1, 0, -1):
        down = service * min(low + i, servers) + impatience * max(low + i - servers, 0)
        for k in range(width):
            in_re, in_im = down * work[0, i, k], down * work[1, i, k]
            work[0, i - 1, k] += in_re * work[2, i - 1, k] - in_im * work[3, i - 1, k]
            work[1, i - 1, k] += in_re * work[3, i - 1, k] + in_im * work[2, i - 1, k]


def invert_step(work: Host, weights: Host, size: int, out: Host) -> None:
    """2 Re(weights . P) for each count. `weights` has the real and the imaginary parts as rows."""
    prefer_wide_vectors()
    for i in range(size):
        total = 0.0
        for k in range(weights.shape[1]):
            total += weights[0, k] * work[0, i, k] - weights[1, k] * work[1, i, k]
        out[i] = 2 * total


def fill_births(
    rates: Host,
    counts: Host,
    nodes: Host,
    weights: Host,
    states: Host,
    readings: Host,
    start: int,
    stop: int,
) -> None:
    """Take the chains start..stop-1 of `births.py` from states[:, 0] through all their steps."""
    prefer_wide_vectors()
    padded_size = -(-nodes.size // VECTOR) * VECTOR
    node_parts, weight_parts = np.ones((2, padded_size)), np.zeros((len(weights), 2, padded_size))
    for k in range(nodes.size):
        node_parts[0, k], node_parts[1, k] = nodes[k].real, nodes[k].imag
        for row in range(len(weights)):
            weight_parts[row, 0, k] = weights[row, k].real
            weight_parts[row, 1, k] = weights[row, k].imag
    work = np.empty((4, states.shape[2], padded_size))
    for chain in range(start, stop):
        for step in range(rates.shape[1]):
            servers, _, low, size = counts[chain, step]
            solve_step(
                rates[chain, step], counts[chain, step], states[chain, step], node_parts, work
            )
            for row in range(1, len(weights)):
                invert_step(work, weight_parts[row], size, readings[chain, step, row - 1])
            if step + 1 == states.shape[1]:
                continue
            staying, _, later_low, later_size = counts[chain, step + 1]
            leaving = max(servers - staying, 0)
            end, first = np.zeros(leaving + size + 1), low - leaving
            invert_step(work, weight_parts[0], size, end[leaving:])
            for gone in range(leaving):
                share = 1.0 / (servers - gone)
                for i in range(max(leaving - gone - 1, -first), leaving + size):
                    busy, above = min(first + i, servers - gone), min(first + i + 1, servers - gone)
                    end[i] = share * ((servers - gone - busy) * end[i] + above * end[i + 1])
            for n in range(max(first, later_low), min(low + size, later_low + later_size)):
                states[chain, step + 1, n - later_low] = end[n - first]


Four = tuple[float, float, float, float]


def plus_multiple(sums: Four, factor: float, values: Four) -> Four:
    return (
        sums[0] + factor * values[0],
        sums[1] + factor * values[1],
        sums[2] + factor * values[2],
        sums[3] + factor * values[3],
    )


def four_products(products: Host, entries: Host, results: Host) -> None:
    """results = products (4, rows) times the transpose of entries (columns, rows).

    Eight sums at a time stay in the registers of any processor. Sixteen take twice as long on AVX2.
    """
    prefer_wide_vectors()
    for column in range(0, len(entries), 2):
        left = right = (0.0, 0.0, 0.0, 0.0)
        own = entries[column : column + 2]
        for row in range(entries.shape[1]):
            values = products[0, row], products[1, row], products[2, row], products[3, row]
            left = plus_multiple(left, own[0, row], values)
            right = plus_multiple(right, own[1, row], values)
        for k in range(4):
            results[k, column], results[k, column + 1] = left[k], right[k]


class Packed(NamedTuple):
    """The tables of `reduced.py`, end to end."""

    #: For each table: its first entry and first count, and its rows, columns and degrees.
    layout: Host
    counts: Host
    entries: Host
    lost: Host
    spans: Host


class ScenarioBlock(NamedTuple):
    """The scenarios that go through the tables together, and room to work in."""

    y: Host
    rates: Host
    #: The squares of what has been dropped at this edge.
    squares: Host
    polynomials: Host
    products: Host
    #: The row of `results` that each scenario has, and those that share a table.
    places: Host
    members: Host
    results: Host


def fill_products(products: Host, polynomial: float, y: Host, count: int) -> None:
    for i in range(count):
        products[i] = polynomial * y[i]


def apply_table(tables: Packed, n: int, members: Host, block: ScenarioBlock, results: Host) -> None:
    """Fill a row of `results` for each of some `members`, and count what the table leaves out."""
    prefer_wide_vectors()
    layout, lost, y, polynomials = tables.layout[n], tables.lost[n], block.y, block.polynomials
    rows, columns = layout[2], layout[3] + layout[3] % 2
    entries = tables.entries[layout[0] : layout[0] + columns * rows].reshape(columns, rows)
    counts, products, last = tables.counts[layout[1] :], block.products, members.size - 1
    for m in range(members.size):
        given = (block.rates[members[m]] - tables.spans[n, 0]) * tables.spans[n, 1]
        u = polynomials[1, m] = min(max(given, -1.0), 1.0)
        own, total = y[members[m]], (given - u) * (given - u)
        for i in range(lost.size):
            total += lost[i] * own[i] * own[i]
        block.squares[members[m]] += total
    for k in range(2, layout[4]):
        first, before, latest = polynomials[1], polynomials[k - 2], polynomials[k - 1]
        for m in range(members.size):
            polynomials[k, m] = 2 * first[m] * latest[m] - before[m]
    for m in range(0, members.size, 4):
        a, b = y[members[m]], y[members[min(m + 1, last)]]
        c, d = y[members[min(m + 2, last)]], y[members[min(m + 3, last)]]
        row = 0
        for degree in range(layout[4]):
            own, count = polynomials[degree, m:], counts[degree]
            fill_products(products[0, row:], own[0], a, count)
            fill_products(products[1, row:], own[1], b, count)
            fill_products(products[2, row:], own[2], c, count)
            fill_products(products[3, row:], own[3], d, count)
            row += count
        products[:, row:rows] = 0.0
        four_products(products, entries, results[m:])


def apply_tables(tables: Packed, numbers: Host, block: ScenarioBlock) -> None:
    """Each scenario takes the table with its number, if any. Those of one table go together."""
    prefer_wide_vectors()
    places, members, used = block.places, block.members, 0
    places[:] = -1
    for leader in range(numbers.size):
        n, size = numbers[leader], 0
        if n < 0 or places[leader] >= 0:
            continue
        for s in range(leader, numbers.size):
            if numbers[s] == n:
                members[size], places[s] = s, used + size
                size += 1
        apply_table(tables, n, members[:size], block, block.results[used:])
        used += size


def version_for(common_rates: Host, rate: float) -> int:
    """1 more than the place of `rate` among the `common_rates`, or 0 if it is none of them."""
    version = 0
    for place in range(common_rates.size):
        version += (place + 1) * (common_rates[place] == rate)
    return version


def fill_reduced(
    layout: Host,
    choices: Host,
    first_readings: Host,
    readings: Host,
    counts: Host,
    entries: Host,
    lost: Host,
    spans: Host,
    factors: Host,
    common_rates: Host,
    rates: Host,
    starts: Host,
    outputs: Host,
    dropped: Host,
    start: int,
    stop: int,
) -> None:
    """Take the scenarios start..stop-1 of `reduced.py` through all edges, a block at a time."""
    prefer_wide_vectors()
    tables, steps = Packed(layout, counts, entries, lost, spans), rates.shape[1]
    rows, columns, degrees = 0, 0, 2
    for n in range(len(layout)):
        rows, columns = max(rows, layout[n, 2]), max(columns, layout[n, 3] + 1)
        degrees = max(degrees, layout[n, 4])
    block = ScenarioBlock(
        np.empty((BLOCK, lost.shape[1])),
        np.empty(BLOCK),
        np.empty(BLOCK),
        np.empty((degrees, BLOCK + 4)),
        np.empty((4, rows)),
        np.empty(BLOCK, np.int64),
        np.empty(BLOCK, np.int64),
        np.empty((BLOCK + 4, columns)),
    )
    versions, numbers = np.empty(BLOCK, np.int64), np.empty(BLOCK, np.int64)
    for s in range(BLOCK + 4):
        for k in range(degrees):
            block.polynomials[k, s] = 1.0
    for first in range(start, stop, BLOCK):
        count = min(BLOCK, stop - first)
        for s in range(count):
            block.y[s, 0], given = 1.0, starts[(first + s) % len(starts)]
            for i in range(lost.shape[1] - 1):
                block.y[s, 1 + i] = given[i] if i < given.size else 0.0
        for edge in range(steps + 1):
            for s in range(count):
                block.rates[s], block.squares[s] = rates[first + s, min(edge, steps - 1)], 0.0
                versions[s] = version_for(common_rates, block.rates[s])
            for reading in range(first_readings[edge], first_readings[edge + 1]):
                n, is_per_job = readings[reading, 0], readings[reading, 2]
                for s in range(count):
                    numbers[s] = n * (1 + common_rates.size) + versions[s]
                apply_tables(tables, numbers[:count], block)
                for s in range(count):
                    factor = factors[reading] * (block.rates[s] if is_per_job else 1.0)
                    output = outputs[first + s, readings[reading, 1] :]
                    result = block.results[block.places[s]]
                    for column in range(layout[numbers[s], 3]):
                        output[column] += factor * result[column]
            for s in range(count):
                n = choices[first + s if len(choices) > 1 else 0, edge] if edge < steps else -1
                numbers[s] = n * (1 + common_rates.size) + versions[s]  # negative if n is
            apply_tables(tables, numbers[:count], block)
            for s in range(count):
                if numbers[s] >= 0:
                    later, result = block.y[s, 1:], block.results[block.places[s]]
                    for probe in range(PROBES):
                        block.squares[s] += result[probe] * result[probe]
                    coordinates = result[PROBES : layout[numbers[s], 3]]
                    for i in range(later.size):
                        later[i] = coordinates[i] if i < coordinates.size else 0.0
                before = dropped[first + s, edge - 1] if edge else 0.0
                dropped[first + s, edge] = before + math.sqrt(block.squares[s])


def fill_mixtures(
    masses: Host, means: Host, firsts: Host, out: Host, start: int, stop: int
) -> None:
    """The rows start..stop-1 of the table of `mixtures.py`."""
    prefer_wide_vectors()
    nodes = masses.shape[1]
    size = -(-nodes // VECTOR) * VECTOR
    own_masses, own_means, chances = np.zeros(size), np.zeros(size), np.zeros(size)
    for row in range(start, stop):
        for k in range(nodes):
            own_masses[k], own_means[k], chances[k] = masses[row, k], means[row, k], firsts[row, k]
        for n in range(out.shape[1]):
            total, reciprocal = 0.0, 1.0 / (n + 1)
            for k in range(chances.size):
                total += own_masses[k] * chances[k]
                chances[k] = chances[k] * own_means[k] * reciprocal + ABOVE_UNDERFLOW
            out[row, n] = total
