"""`gpuinv info`."""

import argparse

from .._backend.diagnostics import show_config

SUMMARY = "show which back ends can be used, and why the others cannot"


def run(given: argparse.Namespace) -> int:
    show_config()
    return 0
