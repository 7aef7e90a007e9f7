"""`gpuinv tail`."""

import argparse

from .._distributions.distribution import Distribution
from . import workloads

SUMMARY = "the probability P(W(t) > x) on a grid"
HELP = workloads.EPILOG


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--x", required=True, metavar="POINTS", help="the workloads")
    workloads.add_grid_flags(parser)


def run(given: argparse.Namespace) -> int:
    workloads.write_grid(given, "x", "probability", Distribution.sf)
    return 0
