"""`gpuinv quantile`."""

import argparse

from .._distributions.distribution import Distribution
from . import workloads

SUMMARY = "quantiles of W(t), such as the buffer for an overflow probability"
HELP = workloads.EPILOG


def add_flags(parser: argparse.ArgumentParser) -> None:
    levels = parser.add_mutually_exclusive_group(required=True)
    levels.add_argument("--q", metavar="POINTS", help="probabilities P(W <= x), such as 0.5,0.99")
    levels.add_argument("--overflow", metavar="POINTS", help="probabilities P(W > x), such as 1e-9")
    workloads.add_grid_flags(parser)


def run(given: argparse.Namespace) -> int:
    axis, method = ("overflow", Distribution.isf) if given.q is None else ("q", Distribution.ppf)
    workloads.write_grid(given, axis, "quantile", method)
    return 0
