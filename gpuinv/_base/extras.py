"""Optional dependencies, imported on first use."""

from importlib import import_module
from typing import Any


def optional(module: str, extra: str, purpose: str) -> Any:
    """Import `module`, or say which extra provides it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}. Install the `{extra}` extra: "
            f'pip install ".[{extra}]" in the gpuinv checkout.'
        ) from error
