"""The resolution of an attempt, and the steps and counts that it takes. All is plain data."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal, localcontext
from functools import cached_property
from itertools import count

import numpy as np

from ..._base import checks, effort
from ..._base.types import EPS, TINY, Host
from ..._inversion.contours import Contour, window_contour
from ..._inversion.refinement import stride
from .chain import Chain
from .envelope import Envelope, predict
from .start import MOST_COUNTS, InitialCount

#: An attempt aims this far below the tolerance, and with these bounds in nats; as for one server.
_SPARE, _FEWEST_NATS, _MOST_NATS = 20.0, 11.0, 30.0
#: Nats that each attempt adds, enough for two errors to differ fivefold; and the most in all.
_NATS_GAINED, _MOST_NATS_GAINED = 1.7, 5.0
#: Round-off is about EPS exp(shift) / this for each step; measured against Markov chains.
_ROUND_OFF_SPARED = 4.0
#: Bounds on a contour's shift. Below the first, nodes multiply for no gain.
_LEAST_SHIFT, _MOST_SHIFT = 3.0, 8.0
#: A taper is this many times as wide as for a jump at the start of the stretch, since a front may
#: come later. With it, the bands below take the fewest nodes; found on gamma and exponential laws.
_WIDER_TAPER = 1.45
#: The contour's period is at least this many stretches, or the taper would see the next one.
_LEAST_PERIOD = 2.6
#: The least bandwidth for each nat. A chain's eigenvalues are real, so only fronts need more.
_LEAST_BAND = 0.4
#: The fronts that one contour may resolve. Longer ones cut their step into pieces.
_FRONTS_TRIED = 1.5 * 2.0 ** np.arange(6)
#: A step is cut into no more pieces than this, since its counts are held in each.
_MOST_PIECES = 2000
#: The terms of `_base/effort.py` for one count at one node, in a fused kernel; measured.
_TERMS_PER_VALUE = 3.0
#: An attempt that only improves on an answer keeps no more states than this: 2 GiB.
_MOST_FURTHER_BYTES = 2**31
#: Decimal digits that hold the product of two doubles.
_EXACT_DIGITS = 34
#: A front below this is none, and a ratio this close to a whole number takes no further piece.
_ROUNDING = 1e-9
_TOO_MANY = (
    "The backlog grows too large to hold. Add servers, `patience` or a finite `room`, or ask about "
    "an earlier time; and check that the rates and the service times use the same unit."
)


@dataclass(frozen=True)
class CountResolution:
    """One attempt. Its errors are near exp(-nats)."""

    attempt: int
    nats: float
    #: The nats that round-off must leave.
    kept: float
    #: The mass that may be lost at the ends of the counts is near exp(-depth).
    depth: float
    #: If this is above 1, each step is cut into so many, and small tails keep their digits.
    pieces: int = 1

    @property
    def keeps_digits(self) -> bool:
        return self.pieces > 1


def resolutions(accuracy: float) -> Iterator[CountResolution]:
    """Ever finer attempts, for an absolute error in the probabilities.

    What the counts lose is measured and not compared, so the first two hold the same ones.
    """
    nats = min(max(-math.log(max(accuracy, TINY) / _SPARE), _FEWEST_NATS), _MOST_NATS)
    for attempt in count():
        finer = nats + min(_NATS_GAINED * attempt, _MOST_NATS_GAINED) + attempt / 10
        yield CountResolution(attempt, finer, nats, nats + _NATS_GAINED * max(attempt + 1, 2))


def with_small_tails(attempt: int, depth: float) -> CountResolution:
    """Within a short enough step no tail changes by much, and so none loses its digits."""
    return CountResolution(
        min(attempt, 2), _MOST_NATS + attempt / 10, _MOST_NATS - 2, depth, 2 ** (attempt + 1)
    )


@dataclass(frozen=True)
class CountPlan:
    """`chain` has the steps as its intervals, and `servers` one more column, for their end."""

    chain: Chain
    servers: Host
    envelope: Envelope
    resolution: CountResolution
    #: The sharpest front that a step holds.
    front: float

    @classmethod
    def of(
        cls,
        chain: Chain,
        last_servers: Host,
        start: InitialCount | None,
        resolution: CountResolution,
        wider: float,
    ) -> "CountPlan":
        """For the whole of `chain`, which is a cycle if it has no `start`.

        The counts are held for so many times `wider` nats than should be enough.
        """
        nats = wider * (resolution.depth + math.log(chain.schedule.size))
        spread = start and start.spread(chain.schedule.scenarios, nats)
        envelope = predict(chain, spread, last_servers, nats)
        front, pieces = _division(envelope, resolution.nats)
        if (pieces := pieces * resolution.pieces).max() > 1:
            intervals = np.repeat(np.arange(pieces.size), pieces)
            chain = chain.on(
                chain.schedule.with_columns(intervals, (chain.lengths / pieces)[intervals])
            )
            envelope = predict(chain, spread, last_servers, nats + math.log(pieces.mean()))
        if resolution.keeps_digits:  # then mass is lost only by rising, which can be measured
            highs = np.maximum.accumulate(envelope.lows + envelope.sizes, axis=1)
            highs = highs if start else np.broadcast_to(highs[:, -1:], highs.shape)
            envelope = envelope._replace(lows=0 * highs, sizes=highs)
        servers = np.column_stack([chain.servers, last_servers])
        return cls(chain, servers, envelope, resolution, max(front, envelope.fronts.max()))

    @property
    def fits(self) -> bool:
        return self.width <= MOST_COUNTS and self.bytes <= _MOST_FURTHER_BYTES

    @cached_property
    def fastest(self) -> float:
        """The highest rate at which any count changes."""
        tops = (self.envelope.lows + self.envelope.sizes)[:, :-1]
        return float(np.max(self.chain.schedule.rates + self.chain.down(tops)))

    def check(self) -> None:
        checks.at_most("counts to be held at once", self.width, MOST_COUNTS, _TOO_MANY)
        checks.at_most("operations", 3 * self.work, effort.REFUSED, _TOO_MANY)

    @property
    def width(self) -> int:
        return int(self.envelope.sizes.max())

    @property
    def values(self) -> float:
        """The counts times the nodes of all steps."""
        return float(self.envelope.sizes[:, :-1].sum(dtype=float) * self.contour(1.0).weights.size)

    @property
    def work(self) -> float:
        leaving = np.maximum(-np.diff(self.servers, axis=1), 0.0)
        changes = np.sum(leaving * (leaving + self.envelope.sizes[:, :-1]))
        return _TERMS_PER_VALUE * self.values + float(changes)

    @property
    def bytes(self) -> int:
        """Those of the states and the means."""
        return int(16 * self.servers.size * self.width)

    @cached_property
    def _step_nats(self) -> float:
        """The errors of the steps add up like a random walk."""
        return self.resolution.nats + math.log(self.chain.schedule.size) / 2

    @cached_property
    def _shift(self) -> float:
        """Round-off need only meet the tolerance, and not the nats that later attempts add."""
        spare = -math.log(EPS / _ROUND_OFF_SPARED) - self.resolution.kept
        shift = min(max(spare - math.log(self.chain.schedule.size) / 2, _LEAST_SHIFT), _MOST_SHIFT)
        return min(shift, self._step_nats / _LEAST_PERIOD)

    @property
    def noise(self) -> float:
        """The round-off of a probability, relative to the size that it has had."""
        return EPS / _ROUND_OFF_SPARED * math.exp(self._shift) * math.sqrt(self.chain.schedule.size)

    @property
    def band(self) -> float:
        nats = self.resolution.nats
        asked = max(_LEAST_BAND * nats, math.sqrt(2 * nats) * self.front)
        return round(stride(self.resolution.attempt, False) * asked, 1)

    def contour(self, span: float) -> Contour:
        """For the times from the end of a stretch back to 1 / `span` of that."""
        nats, shift = self._step_nats, self._shift
        depth = self.resolution.nats + shift
        return window_contour(nats, nats / (2 * shift), self.band, depth, _WIDER_TAPER * span)

    def weights(self, fractions: Host, is_mean: bool = False) -> tuple[Host, Host]:
        """The nodes, and rows that give the law at ascending `fractions` of a stretch, the last 1.

        They may give its mean up to there instead. Each inverts a constant exactly, so that the
        mass that is missing from a law is what its counts have lost.
        """
        contour = self.contour(math.ceil(16 / fractions[0]) / 16)
        rows = contour.weights * np.exp(np.outer(fractions, contour.nodes))
        rows = rows / contour.nodes if is_mean else rows
        return contour.nodes, rows / (2 * (rows / contour.nodes).real.sum(axis=1, keepdims=True))

    @cached_property
    def end_weights(self) -> Host:
        """The row that leads to the next step.

        Its own rounding would gain or lose the same part of the mass at every step, and so add up.
        That part is found with more digits, and is made good in the last and smallest weight.
        """
        nodes, (row,) = self.weights(np.ones(1))
        with localcontext(prec=_EXACT_DIGITS):
            parts = (map(Decimal, a.tolist()) for a in (row.real, row.imag, nodes.real, nodes.imag))
            terms = [(a * x + b * y) / (x * x + y * y) for a, b, x, y in zip(*parts, strict=True)]
            row[-1] += float(Decimal("0.5") - sum(terms)) * nodes[-1]
        return row


def _division(envelope: Envelope, nats: float) -> tuple[float, Host]:
    """The front that the contour resolves, and the pieces of each step, with the least work.

    A front that starts narrow widens like the root of the time, so its pieces go as its square.
    """
    fronts = np.minimum(_FRONTS_TRIED, max(envelope.fronts.max(), _ROUNDING))
    pieces = np.ceil((envelope.fronts / fronts[:, None]) ** 2 - _ROUNDING).clip(1, _MOST_PIECES)
    nodes = 4 * nats + math.sqrt(2 * nats) * fronts  # the taper, and the band
    best = np.argmin(nodes * (pieces @ envelope.sizes[:, :-1].sum(axis=0, dtype=float)))
    return float(fronts[best]), pieces[best].astype(int)
