"""Some entries of a matrix product, by a fused kernel or its portable twin."""

import numpy as np

from ..._base.grouping import distinct_numbers
from ..._base.types import Array, Host
from ..device import Device
from ..threads import quiet_product

#: A table of all the rows and columns that occur is quicker than single products, unless it is
#: this many times as large; measured.
_MOST_WASTE = 30


def picked_products(device: Device, left: Array, right: Array, rows: Host, columns: Host) -> Array:
    """left[rows] . right[columns] for real matrices, pair by pair."""
    if device.kernels:
        return device.kernels.picks(
            left, right, *(device.put(a.astype(np.int64)) for a in (rows, columns))
        )
    return portable_picks(device, left, right, rows, columns)


def portable_picks(device: Device, left: Array, right: Array, rows: Host, columns: Host) -> Array:
    xp = device.xp
    if not rows.size:
        return device.zeros((0,))
    own_rows, row = distinct_numbers(rows)
    own_columns, column = distinct_numbers(columns)
    if own_rows.size * own_columns.size <= _MOST_WASTE * rows.size:
        first = left if own_rows.size == left.shape[0] else device.take(left, own_rows)
        second = xp.matrix_transpose(device.take(right, own_columns))
        table = quiet_product(first, second) if device.is_host else first @ second
        return device.take(xp.reshape(table, (-1,)), row * own_columns.size + column)
    parts = device.tiles(rows.size, left.shape[1])
    return device.join(
        [xp.vecdot(device.take(left, rows[p]), device.take(right, columns[p])) for p in parts]
    )
