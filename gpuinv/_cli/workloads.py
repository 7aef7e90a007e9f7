"""What `tail` and `quantile` share: a grid of the workload over time, shown, saved or drawn."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .._backend.calls import Options
from .._report import drawing
from .._timevarying.one_server.model import PiecewiseMG1
from . import arguments, loading
from .files import check_target, replacing
from .grids import SUFFIXES, Grid
from .loading import SCHEDULE_HELP

_PICTURES = (".png", ".svg", ".pdf")
#: With more times and more points than this, curves would be a tangle, and a map is drawn.
_MOST_CURVES = 8
EPILOG = f"""\
{SCHEDULE_HELP}
points:
  Numbers and ranges, separated by commas. a:b:n is n evenly spaced points from a to b.
  --t counts from the first row, and also takes clock times: 09:00,15:00 or 06:00:22:00:97.

output:
  A table on a terminal, and CSV in a pipe. --out writes {", ".join(SUFFIXES)}. The default
  tolerance is 1e-10 for a probability, and eight digits for a quantile.
"""


def add_grid_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--t", metavar="POINTS", help="the times (default: the end of each row)")
    parser.add_argument(
        "--method", choices=("march", "nested"), default="march", help="default: march"
    )
    loading.add_flags(parser)
    add = parser.add_argument_group("writing").add_argument
    add("--out", type=Path, metavar="FILE", help="write the numbers to a file instead")
    add("--plot", type=Path, metavar="FILE", help=f"also draw them, as {', '.join(_PICTURES)}")


def write_grid(
    given: argparse.Namespace, axis: str, quantity: str, method: Callable[..., Any]
) -> None:
    """`method` of `Distribution` gives the `quantity`, at the points of the flag named `axis`."""
    if given.out:
        check_target("--out", given.out, SUFFIXES, given.schedule)
    if given.plot:
        check_target("--plot", given.plot, _PICTURES, given.schedule)
        drawing.matplotlib("figure")
    loaded = loading.load(given)
    if given.t is not None:
        t = arguments.points("--t", given.t, loaded.timetable.timeline, given.unit)
    elif not np.isfinite(t := loaded.edges[1:]).all():
        raise ValueError("The schedule never ends, so --t is needed.")
    workload = loaded.queue.workload(t, given.method)
    points = arguments.points(f"--{axis}", getattr(given, axis), unit=given.unit)
    options = Options(atol=given.atol, rtol=given.rtol, backend=given.backend, full_output=True)
    grid = Grid(t, axis, points, quantity, method(workload, points, **options))
    if given.plot:
        _draw(loaded.queue, grid, given.plot)
    if given.out:
        grid.save(given.out)
    elif sys.stdout.isatty():
        print(grid.table())
    else:
        grid.write_csv(sys.stdout)


def _draw(queue: PiecewiseMG1, grid: Grid, path: Path) -> None:
    """Bands for quantiles. For tails, a map if both axes are long, else curves."""
    figure = drawing.matplotlib("figure").Figure(figsize=(9, 5), dpi=130, layout="constrained")
    ax, t, points = figure.subplots(), grid.t, grid.points
    if grid.axis != "x":
        drawing.quantile_bands(
            ax, queue, t, 1 - points if grid.axis == "q" else points, grid.result
        )
    elif min(t.size, points.size) > _MOST_CURVES:
        drawing.tail_map(ax, queue, t, points, grid.result)
    elif t.size > points.size:
        drawing.tail_curves(ax, t, points, grid.result, over_time=True)
    else:
        drawing.tail_curves(ax, points, t, grid.result)
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower())
