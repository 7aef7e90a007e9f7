"""Names for the two kinds of array."""

import sys
from typing import Any, TypeAlias

#: An array of any array-API library, on any device.
Array: TypeAlias = Any
#: A NumPy array. Plans, error estimates and decisions stay on the host.
Host: TypeAlias = Any

EPS = sys.float_info.epsilon
#: Floors a divisor or the argument of a log, and caps a size. Both stay a factor 1e8 inside the
#: range of floats, so that a further product neither underflows nor overflows.
TINY, HUGE = 1e-300, 1e300
