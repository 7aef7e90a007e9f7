"""How long a card should take over a kernel. All of it is arithmetic from vendors' figures."""

import math
from typing import NamedTuple

from .threads import allowed_threads

#: The seconds of one launch that waits in a queue.
LAUNCH = 5e-6
#: A term of `_base/effort.py` is a nanosecond of one core.
_TERMS_PER_SECOND = 1e9
#: The instructions of a kernel for one such term. Two Cauchy sums take 46 for a pair of nodes.
_INSTRUCTIONS_PER_TERM = 23.0


class Blocks(NamedTuple):
    """Independent parts of a call. Each takes one core of the host, or one block of a launch."""

    number: float
    #: The cost of each on the host, and on a card.
    terms: float
    instructions: float

    @classmethod
    def sharing(cls, terms: float, number: float) -> "Blocks":
        """So many blocks of Cauchy sums or tridiagonal solves, with these `terms` in all."""
        each = terms / max(number, 1)
        return cls(number, each, _INSTRUCTIONS_PER_TERM * each)


class Card(NamedTuple):
    multiprocessors: int
    #: The double-precision instructions that each completes in a second: half of its peak.
    speed: float

    def seconds(self, blocks: float, instructions: float) -> float:
        """For a launch of `blocks` with so many `instructions` each.

        A block stays on one multiprocessor, so a few blocks leave most of the card idle.
        """
        return LAUNCH + math.ceil(blocks / self.multiprocessors) * instructions / self.speed

    def spares(self, blocks: Blocks) -> float:
        """The time of the host's threads less that of this card, in terms. It may be negative."""
        on_host = math.ceil(blocks.number / allowed_threads()) * blocks.terms
        return on_host - _TERMS_PER_SECOND * self.seconds(blocks.number, blocks.instructions)


#: An RTX 4090, and an H100 SXM.
CONSUMER, DATA_CENTRE = Card(128, 2.5e9), Card(132, 6.4e10)
