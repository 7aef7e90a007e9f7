"""Errors and warnings as the command says them."""

import sys
from typing import Any


def as_for_command(message: Any) -> str:
    """On one line, and without the advice that only a program can follow."""
    text = " ".join(str(message).split())
    return text.removesuffix(" `full_output=True` gives the error of each point.")


def tell(kind: str, message: Any) -> None:
    print(f"gpuinv: {kind}: {as_for_command(message)}", file=sys.stderr)
