"""Files that appear whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO


def check_target(flag: str, path: Path, suffixes: tuple[str, ...], schedule: str) -> None:
    """Fail before the work, not after it."""
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{flag} must end in one of {', '.join(suffixes)}, but is {str(path)!r}.")
    if not path.parent.is_dir() or path.is_dir():
        raise ValueError(f"{flag} must name a file in a folder that exists, but is {str(path)!r}.")
    if path.exists() and os.path.exists(schedule) and path.samefile(schedule):
        raise ValueError(f"{flag} would overwrite the schedule {schedule!r}.")


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A new file that takes the place of `path` once it is complete."""
    target = path.resolve()
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("xb") as file:
            yield file
        with draft.open("ab") as file:
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
