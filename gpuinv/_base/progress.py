"""Progress bars for the loops of one call."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from importlib.util import find_spec
from typing import TypeVar

from .extras import optional

Item = TypeVar("Item")

#: Seconds before a bar that nobody asked for appears: about when a wait is noticed.
_UNASKED_DELAY = 2.0
_delay: ContextVar[float | None] = ContextVar("gpuinv_progress_delay", default=None)


@contextmanager
def showing(progress: bool | None) -> Iterator[None]:
    """Show bars at once (True), never (False), or for long work on a terminal (None)."""
    delay = None
    if progress:
        optional("tqdm", "progress", "`progress=True`")
        delay = 0.0
    elif progress is None and sys.stderr and sys.stderr.isatty() and find_spec("tqdm"):
        delay = _UNASKED_DELAY
    token = _delay.set(delay)
    try:
        yield
    finally:
        _delay.reset(token)


def track(items: Sequence[Item], label: str) -> Iterator[Item]:
    """Iterate, with a bar if the current call shows them."""
    delay = _delay.get()
    if delay is None:
        yield from items
        return
    tqdm = optional("tqdm", "progress", "A progress bar").tqdm
    with tqdm(items, desc=label, delay=delay, leave=False) as bar:
        yield from bar


def track_several(items: Sequence[Item], label: str) -> Iterator[Item]:
    """As `track`, but a single item gets no bar, which could show no progress."""
    return track(items, label) if len(items) > 1 else iter(items)
