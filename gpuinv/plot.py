"""Pictures of a time-varying queue. They need the `plot` extra.

Each function draws on `ax`, or on a new figure, and returns the Axes. `quantity` is "workload",
"queue_length", "number_waiting", "waiting_time" or "sojourn_time". Many servers have no
workload, and show their queue length in its place. The other options are those of
`Distribution.sf`. Values that are below their own error estimate are left out, so pass `rtol` to
see very small probabilities.

>>> queue = gi.PiecewiseMG1([10, 10], [1.2, 0.4], gi.Exponential(mean=1))
>>> gi.plot.tail_curves(queue, 10, [0, 50, 100], rtol=1e-3).get_ylabel()
'P(W(t) > x)'
"""

import typing as _typing

from ._backend.calls import Options as _Options
from ._base import checks as _checks
from ._classic.mg1.model import MG1 as _MG1
from ._report import drawing as _drawing
from ._timevarying.core.model import ScheduledQueue as _Scheduled

__all__ = ["quantile_bands", "tail_curves", "tail_map"]

_Any = _typing.Any


def tail_map(
    queue: _Scheduled,
    t: _Any,
    x: _Any,
    ax: _Any = None,
    *,
    quantity: str = "workload",
    **options: _typing.Unpack[_Options],
) -> _Any:
    """The chance of exceeding x at time t, in colour on a log scale, with the load drawn above it.

    >>> queue = gi.PiecewiseMG1([10, 10], [1.2, 0.4], gi.Exponential(mean=1))
    >>> ax = gi.plot.tail_map(queue, np.linspace(0, 20, 200), np.linspace(0, 30, 100))
    >>> ax.get_xlabel()
    'time t'
    """
    t, x = _axis("t", t, least=2), _axis("x", x, least=2)
    quantity = _quantity(_piecewise(queue), quantity)
    result = _family(queue, quantity, t).sf(x, **_with_errors(options))
    return _drawing.tail_map(_axes(ax), queue, t, x, result, quantity)


def quantile_bands(
    queue: _Scheduled,
    t: _Any,
    overflow: _Any = (0.5, 1e-1, 1e-3, 1e-6),
    ax: _Any = None,
    *,
    quantity: str = "workload",
    **options: _typing.Unpack[_Options],
) -> _Any:
    """Over time, the values that are exceeded with the probabilities `overflow`.

    >>> queue = gi.PiecewiseMG1([10, 10], [1.2, 0.4], gi.Exponential(mean=1))
    >>> len(gi.plot.quantile_bands(queue, np.linspace(0, 20, 50), [0.1, 1e-9]).collections)
    2
    """
    t, overflow = _axis("t", t, least=2), _axis("overflow", overflow)
    quantity = _quantity(_piecewise(queue), quantity)
    result = _family(queue, quantity, t).isf(overflow, **_with_errors(options or {"rtol": 1e-3}))
    return _drawing.quantile_bands(_axes(ax), queue, t, overflow, result, quantity)


def tail_curves(
    queue: _Scheduled | _MG1,
    t: _Any,
    x: _Any,
    ax: _Any = None,
    *,
    quantity: str = "workload",
    **options: _typing.Unpack[_Options],
) -> _Any:
    """The chance of exceeding x, against x on a log scale, one curve for each t.

    >>> queue = gi.MG1(0.8, gi.Exponential(mean=1))
    >>> len(gi.plot.tail_curves(queue, [1, 10, 100], np.linspace(0, 30, 100)).lines)
    3
    """
    t, x = _axis("t", t), _axis("x", x)
    quantity = _quantity(queue, quantity)
    result = _family(queue, quantity, t).sf(x, **_with_errors(options))
    return _drawing.tail_curves(_axes(ax), x, t, result, quantity=quantity)


def _piecewise(queue: _Any) -> _Scheduled:
    if not isinstance(queue, _Scheduled):
        raise TypeError(f"`queue` must be a gi.PiecewiseMG1 or gi.PiecewiseMMc, but is {queue!r}.")
    return queue


def _family(queue: _Any, quantity: str, t: _Any) -> _Any:
    if getattr(queue, "shape", ()):
        raise ValueError(
            f"One picture shows one queue, but this has scenarios of shape {queue.shape}. Pass "
            "queue[i] or queue.pooled()."
        )
    return getattr(queue, quantity)(t)


def _quantity(queue: _Any, quantity: str) -> str:
    known = [name for name in _drawing.LABELS if hasattr(queue, name)]
    if not known:
        raise TypeError(f"`queue` must be a queue with times, but is {queue!r}.")
    known = known[: 2 if isinstance(queue, _MG1) else None]
    return known[0] if quantity == "workload" else _checks.choice("quantity", quantity, known)


def _axis(name: str, points: _Any, least: int = 1) -> _Any:
    _drawing.matplotlib("figure")
    points = _checks.numbers(name, points)
    points = _checks.all_nonnegative(
        name, _checks.vector(name, points if points.ndim else [points])
    )
    _checks.require(f"the length of {name}", points.size, points.size >= least, f"at least {least}")
    return points


def _with_errors(options: _Options) -> _Options:
    return {**options, "full_output": True}


def _axes(ax: _Any) -> _Any:
    return _drawing.matplotlib("pyplot").subplots(layout="constrained")[1] if ax is None else ax
