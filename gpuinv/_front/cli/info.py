"""`gpuinv info`."""

import argparse

from ..diagnostics import show_config

SUMMARY = "the back ends found, and why one is not usable"


def run(given: argparse.Namespace) -> int:
    show_config()
    return 0
