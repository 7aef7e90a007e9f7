"""Silencing warnings on one thread.

`warnings.catch_warnings` swaps the filters of the whole process. While it is open it hides the
warnings of other threads, and two that overlap can leave the wrong filters behind for good.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


class _OnThisThread:
    """It takes the place of a filter's pattern, and keeps the messages that it has matched."""

    def __init__(self) -> None:
        self.thread = threading.get_ident()
        self.messages: list[str] = []

    def match(self, message: str) -> bool:
        if threading.get_ident() != self.thread:
            return False
        self.messages.append(message)
        return True


@contextmanager
def muted(category: type[Warning] = Warning) -> Iterator[list[str]]:
    """Ignore this thread's warnings of `category`. The list gets all messages that it raises."""
    pattern = _OnThisThread()
    entry = ("ignore", pattern, category, None, 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield pattern.messages
    finally:
        with suppress(ValueError):  # someone has reset the filters
            filters.remove(entry)
