"""Laws of the count, each held on its own range of counts, on a device."""

from typing import NamedTuple

import numpy as np

from ..._backend.device import Device, device_of
from ..._base.types import Array, Host

#: Tables go in blocks of this many tiles of the device: on the host 4 MiB, which stay in the cache.
#: The payoffs that go with a block are made on the host, hence the limit on its entries.
_TILES_PER_BLOCK, _MOST_ENTRIES = 4, 2**22


def entries_per_block(device: Device) -> int:
    return min(_TILES_PER_BLOCK * device.tile, _MOST_ENTRIES)


class Laws(NamedTuple):
    """`table` is (laws, rows, counts from `lows` on). Each law has `lost` some mass."""

    table: Array
    lows: Host
    servers: Host
    lost: Host

    def from_count(self, first: Host, size: int) -> Array:
        """The probabilities of `size` counts from each law's `first` on; 0 where none is held."""
        device, width = device_of(self.table), self.table.shape[2]
        xp, starts = device.xp, np.clip(first - self.lows, -size, width)
        before, after = max(-int(starts.min()), 0), max(int(starts.max()) + size - width, 0)
        padding = (device.zeros((*self.table.shape[:2], count)) for count in (before, after))
        padded = xp.concat([next(padding), self.table, next(padding)], axis=2)
        if device.is_host:  # windows are copied whole, which is quicker than entry by entry
            windows = np.lib.stride_tricks.sliding_window_view(padded, size, axis=2)
            return windows[np.arange(starts.size), :, starts + before]
        places = device.put((starts + before)[:, None, None]) + device.put(np.arange(size))
        return xp.take_along_axis(
            padded, xp.broadcast_to(places, (*padded.shape[:2], size)), axis=2
        )

    def between(self, first: Host, stop: Host) -> Array:
        """The probability of the counts from `first` to before `stop`: (laws, rows, 1)."""
        device, width = device_of(self.table), self.table.shape[2]
        xp, places = device.xp, device.put(np.arange(width)[:, None])
        low, high = (np.clip(count - self.lows, 0, width) for count in (first, stop))
        if np.all(low == high):
            return device.zeros((*self.table.shape[:2], 1))
        is_inside = (places >= device.put(low[:, None, None])) & (
            places < device.put(high[:, None, None])
        )
        return self.table @ xp.astype(is_inside, xp.float64)
