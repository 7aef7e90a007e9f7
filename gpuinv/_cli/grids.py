"""A grid of results as a table, as CSV, or in a file."""

import io
import math
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import IO

import numpy as np

from .._base.accuracy import Result
from .._base.types import Host
from .files import replacing

SUFFIXES = (".csv", ".npz", ".nc")
#: What a terminal is shown of a large grid: a few screens, and 100 characters of width.
_MOST_ROWS, _MOST_COLUMNS = 120, 7


@dataclass(frozen=True)
class Grid:
    t: Host
    #: The name and the points of the second coordinate.
    axis: str
    points: Host
    quantity: str
    result: Result

    def write_csv(self, file: IO[str]) -> None:
        """A line for each point, with t varying slowest. Values read back exactly."""
        file.write(f"t,{self.axis},{self.quantity},error\n")
        points = [f"{point:.15g}" for point in self.points.tolist()]
        for t, values, errors in zip(
            self.t.tolist(), self.result.value, self.result.error, strict=True
        ):
            line = f"{t:.15g},%s,%r,%.2g\n"
            file.write(
                "".join(
                    line % row for row in zip(points, values.tolist(), errors.tolist(), strict=True)
                )
            )

    def table(self) -> str:
        """Each value shows the digits that its error leaves, up to ten."""
        rows, columns = (
            np.unique(np.linspace(0, size - 1, min(size, most)).round().astype(int))
            for size, most in ((self.t.size, _MOST_ROWS), (self.points.size, _MOST_COLUMNS))
        )
        lines = [["t", *(f"{self.axis} = {point:.10g}" for point in self.points[columns])]]
        for row in rows:
            pairs = zip(
                self.result.value[row, columns], self.result.error[row, columns], strict=True
            )
            lines.append(
                [f"{self.t[row]:.10g}", *(_digits(value, error) for value, error in pairs)]
            )
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        text = ["P(W(t) > x)" if self.axis == "x" else "Quantiles of W(t)"]
        text += ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
        text.append(f"The largest estimated error is {self.result.error.max():.0e}.")
        if (shown := rows.size * columns.size) < self.result.value.size:
            text.append(
                f"Showing {shown:,} of {self.result.value.size:,} points; pipe or "
                "use --out for all."
            )
        return "\n".join(text)

    def save(self, path: Path) -> None:
        """Write .npz, .nc or .csv by the suffix. An old file stays until the new one is whole."""
        coordinates = {"t": self.t, self.axis: self.points}
        tables = {self.quantity: self.result.value, "error": self.result.error}
        with replacing(path) as file:
            if path.suffix.lower() == ".npz":
                np.savez(file, **coordinates, **tables)
            elif path.suffix.lower() == ".nc":
                with import_module("scipy.io").netcdf_file(file, "w", version=2) as dataset:
                    for name, values in coordinates.items():
                        dataset.createDimension(name, values.size)
                        dataset.createVariable(name, "d", (name,))[:] = values
                    for name, values in tables.items():
                        dataset.createVariable(name, "d", tuple(coordinates))[:] = values
            else:
                with io.TextIOWrapper(file, encoding="ascii", newline="") as text:
                    self.write_csv(text)


def _digits(value: float, error: float) -> str:
    if error == 0 or not math.isfinite(value):
        return f"{value:.10g}"
    if value <= error:
        return f"< {value + error:.0e}"
    return f"{value:#.{min(10, max(1, math.ceil(math.log10(value / error))))}g}"
