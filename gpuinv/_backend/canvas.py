"""A large result, filled a few rows at a time."""

import numpy as np
from array_api_compat import is_writeable_array

from .._base.types import Array, Host
from .device import HOST, Device


class Canvas:
    def __init__(self, home: Device, shape: tuple[int, int]) -> None:
        self._device = home if home.is_host or is_writeable_array(home.zeros((1,))) else HOST
        self.array = self._device.zeros(shape)

    def write(self, rows: Host, block: Array) -> None:
        """Set the ascending `rows`, run by run: the array API has no scatter."""
        block = self._device.adopt(block)
        cuts = [0, *(np.flatnonzero(np.diff(rows) != 1) + 1).tolist(), len(rows)]
        for start, stop in zip(cuts, cuts[1:], strict=False):
            first = int(rows[start])
            self.array[first : first + stop - start, :] = block[start:stop, :]
