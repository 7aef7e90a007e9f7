"""Names for the two kinds of array."""

import sys
from typing import Any, TypeAlias

#: An array of any array-API library, on any device.
Array: TypeAlias = Any
#: A NumPy array. Plans, error estimates and decisions stay on the host.
Host: TypeAlias = Any

EPS = sys.float_info.epsilon
