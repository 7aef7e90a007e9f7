"""Index arithmetic for ragged and repeated data on the host."""

import numpy as np
from scipy import sparse

from .types import Host

#: An odd multiplier with well-spread bits: 2^64 over the golden ratio.
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def ranks(counts: Host) -> tuple[Host, Host]:
    """For groups of the given sizes, laid end to end: each member's group, and its place there."""
    groups = np.repeat(np.arange(counts.size), counts)
    return groups, np.arange(groups.size) - (np.cumsum(counts) - counts)[groups]


def places_between(ascending: Host, low: Host, high: Host) -> tuple[Host, Host]:
    """For each entry that lies in a range [low, high]: the number of the range, and its place."""
    first: Host = np.searchsorted(ascending, low)
    ranges, rank = ranks(np.maximum(np.searchsorted(ascending, high, side="right") - first, 0))
    return ranges, first[ranges] + rank


def run_starts(*columns: Host) -> Host:
    """The positions at which any of the columns differs from its entry before."""
    is_new = np.arange(columns[0].size) == 0
    for column in columns:
        is_new[1:] |= column[1:] != column[:-1]
    return np.flatnonzero(is_new)


def distinct_with_places(values: Host) -> tuple[Host, Host]:
    """`np.unique` with its inverse, but without a sort if the values ascend already."""
    if not (values[1:] >= values[:-1]).all():
        return np.unique(values, return_inverse=True)
    starts = run_starts(values)
    return values[starts], np.repeat(np.arange(starts.size), np.diff(starts, append=values.size))


def distinct_numbers(numbers: Host) -> tuple[Host, Host]:
    """The same for small whole numbers in any order."""
    is_used = np.bincount(numbers) > 0
    return np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[numbers]


def spread_over(numbers: Host, most: int) -> Host:
    """At most so many of `numbers`, evenly spaced."""
    return numbers[np.linspace(0, numbers.size - 1, min(most, numbers.size)).astype(int)]


def rounded_to_bits(values: Host, bits: int) -> Host:
    """With so many significant bits, which makes most values equal that differ by rounding."""
    fractions, exponents = np.frexp(values)
    return np.ldexp(np.round(fractions * 2.0**bits), exponents - bits)


def fingerprints(*columns: Host) -> Host:
    """A 64-bit hash of each row. Two of a million rows collide once in 40 million calls."""
    mixed = np.zeros(columns[0].shape, dtype=np.uint64)
    for column in columns:
        mixed += column if column.dtype == np.uint64 else (column + 0.0).view(np.uint64)
        for _ in range(2):
            mixed ^= mixed >> np.uint64(31)
            mixed *= _MIXER
        mixed ^= mixed >> np.uint64(29)
    return mixed


def distinct_rows(*columns: Host) -> tuple[Host, Host]:
    """One row of each distinct kind, and the kind of every row."""
    varying = [column for column in columns if (column != column[:1]).any()]
    if not varying:
        size = columns[0].size
        return np.zeros(min(size, 1), dtype=int), np.zeros(size, dtype=int)
    _, examples, kinds = np.unique(fingerprints(*varying), return_index=True, return_inverse=True)
    return examples, kinds


def groups_of(labels: Host) -> list[Host]:
    """For each distinct label, the ascending places that have it."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, run_starts(labels[order])[1:]) if labels.size else []


def sums_by(owners: Host, table: Host, size: int, weights: Host | None = None) -> Host:
    """Row i of the result is the sum of the rows of `table` that i owns, times their `weights`."""
    weights = np.ones(owners.size) if weights is None else weights
    columns = np.arange(owners.size + 1)
    return sparse.csc_array((weights, owners, columns), (size, owners.size)) @ table


def padded_groups(groups: Host, size: int = 0) -> tuple[Host, Host]:
    """The members of groups 0, 1, ... as the rows of a table, and which entries are not padding.

    Padding repeats a row's last member. There are at least `size` rows, and an empty one is all
    padding.
    """
    order, counts = np.argsort(groups, kind="stable"), np.bincount(groups, minlength=size)
    places = np.arange(counts.max())
    table = order[(np.cumsum(counts) - counts)[:, None] + np.minimum(places, counts[:, None] - 1)]
    return table, places < counts[:, None]


def places_in_table(members: Host, is_real: Host) -> Host:
    """Undo `padded_groups`: for each member, its place in the flattened table."""
    places = np.empty(np.count_nonzero(is_real), dtype=int)
    places[members[is_real]] = np.flatnonzero(is_real)
    return places
