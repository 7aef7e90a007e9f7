"""Counts that come from stepping a Markov chain."""

from abc import abstractmethod

import numpy as np

from .._backend.memory import reserve
from .._base import checks, effort
from .._base.progress import track
from .._base.types import EPS, TINY, Host
from .._distributions.counts import Table, Tabulated
from .._distributions.goal import Goal

#: A limit on input: at `effort.PER_PYTHON_STEP` each, these take five minutes unless they settle.
MOST_STEPS = 10**7


class Stepped(Tabulated):
    """The family's index is the number of steps."""

    @property
    def _index_name(self) -> str:
        return "step"

    @abstractmethod
    def _first_state(self) -> Host:
        """The probabilities of the chain's states at step 0."""

    @abstractmethod
    def _next_state(self, state: Host) -> Host:
        """Those one step later. The array may change its shape."""

    def _marginal(self, state: Host) -> Host:
        """The pmf of the count, if the state holds more than that."""
        return state

    @abstractmethod
    def _step_work(self, state: Host) -> float:
        """The cost of one step, in the terms of `_base/effort.py`."""

    def _step_error(self) -> float:
        """The absolute error that one step adds."""
        return 0.0

    def check_rows(self, rows: Host) -> None:
        known = np.where(np.isnan(rows), 0, rows)
        checks.all_counts(self._index_name, known)
        checks.at_most("steps", known.max(initial=0), MOST_STEPS, "Ask for the steady state.")

    def _states(self, rows: Host) -> tuple[list[Host], int]:
        """The marginals at ascending steps, and the steps taken before the chain settled."""
        state, wanted, found, work, step = self._first_state(), set(rows.tolist()), [], 0.0, 0
        for step in track(range(int(rows[-1]) + 1), "steps"):
            if step in wanted:
                found.append(self._marginal(state))
                reserve(32 * rows.size * found[-1].size, "The table of probabilities")
            if step == rows[-1]:
                break
            earlier, state = state, self._next_state(state)
            work += self._step_work(state) + effort.PER_PYTHON_STEP
            if step % 32 == 31 and self._has_settled(earlier, state):
                break
            checks.at_most(
                f"operations by step {step:,}", work, effort.CHAIN_PATIENCE, "Ask for fewer steps."
            )
        return found + [self._marginal(state)] * (rows.size - len(found)), step

    def _has_settled(self, earlier: Host, state: Host) -> bool:
        limit = 8 * EPS * state + max(self._step_error() / 10, TINY)
        return earlier.shape == state.shape and bool(np.all(np.abs(state - earlier) <= limit))

    def _table(self, rows: Host, goal: Goal) -> Table:
        marginals, steps = self._states(rows)
        pmf = np.zeros((rows.size, max(marginal.size for marginal in marginals)))
        for line, marginal in zip(pmf, marginals, strict=True):
            line[: marginal.size] = marginal / marginal.sum()
        return Table(pmf, 8 * EPS * (1 + steps) ** 0.75, steps * self._step_error())


def excess_over(pmf: Host, level: int) -> Host:
    """The law of max(X - level, 0)."""
    return np.append(pmf[: level + 1].sum(), pmf[level + 1 :])


def without_tail(pmf: Host, floor: float) -> Host:
    """`pmf` up to its last entry above `floor`."""
    return pmf[: pmf.size - int(np.argmax(np.abs(pmf[::-1]) > floor))]
