"""The effort budget: how much work may go into one answer.

Work is counted in terms, never in seconds, so that a result does not depend on the machine's
load. A term is about a nanosecond of one core: a term of a fused Cauchy sum, or a product in a
NumPy loop. Each method converts its own steps to terms.
"""

#: Once an answer exists, an attempt to improve it is not made if it would cost more: 2 seconds.
PATIENCE = 2e9
#: An exact chain has no cheaper attempt to fall back on, so it may run for half a minute.
CHAIN_PATIENCE = 3e10
#: A first answer that would cost more, a quarter of an hour, is refused at once.
REFUSED = 1e12
#: The terms that one value of a transform in closed form costs; measured on gamma laws.
PER_TRANSFORM_VALUE = 100.0
#: The terms that the Python of one step of a chain costs; measured.
PER_PYTHON_STEP = 3e4
#: The terms that one more point of an interpolated grid costs; measured.
PER_POINT = 50.0
#: A limit on the intervals of a schedule. A march through so many takes about a minute.
MOST_INTERVALS = 200_000
