"""A large result, filled a few rows at a time."""

from itertools import pairwise

import numpy as np
from array_api_compat import is_writeable_array

from .._base.types import Array, Host
from .device import HOST, Device, device_of


class Canvas:
    def __init__(self, home: Device, shape: tuple[int, int]) -> None:
        self._device = home if home.is_host or is_writeable_array(home.zeros((1,))) else HOST
        self.array = self._device.zeros(shape)

    def write(self, rows: Host, block: Array, source: Host | None = None) -> None:
        """Set the ascending `rows` to those of `block`, or to its rows `source`."""
        device = self._device
        is_run = source is None and rows.size > 0 and rows[-1] - rows[0] < rows.size
        if is_run and device.is_host and device_of(block).name == "cupy":
            with block.device:  # straight into its place, without a copy on the host
                block.get(out=self.array[rows[0] : rows[-1] + 1])
            return
        block = device.adopt(block)
        if source is None and device.has_views and not is_run:
            device.with_rows(self.array, rows, block)
            return
        for part in device.tiles(rows.size, block.shape[1] // 16):
            lines = block[part, :] if source is None else device.take(block, source[part])
            # The array API has no scatter, so runs of consecutive rows are set as slices.
            cuts = [0, *(np.flatnonzero(np.diff(rows[part]) != 1) + 1).tolist(), lines.shape[0]]
            for start, stop in pairwise(cuts):
                first = int(rows[part][start])
                self.array[first : first + stop - start, :] = lines[start:stop, :]

    def fill(self, rows: Host, line: Host) -> None:
        if rows.size:
            self.write(rows, line[None, :], np.zeros(rows.size, dtype=int))
