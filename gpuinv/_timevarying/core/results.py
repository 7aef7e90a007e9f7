"""The distribution that a question gives: a family over scenarios and times."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, final

import numpy as np

from ..._backend.arguments import contents, is_lazy, to_check
from ..._backend.calls import Call, Options, compute
from ..._backend.cards import Card
from ..._base import checks
from ..._base.types import Host
from ..._distributions.distribution import Distribution
from ..._distributions.family import Member, only_row
from ..._distributions.statistic import Statistic
from .question import Question
from .scenarios import Scenarios
from .setting import Setting


@final
@dataclass(frozen=True, eq=False, repr=False)
class ScheduleResult(Distribution):
    """With one scenario and one time it is a single law, and can be a queue's input."""

    _setting: Setting
    _scenarios: Scenarios
    #: Without its windows and weights, which each call adds.
    _question: Question
    #: Times, or windows as start + i stop, in the array type that they came in.
    _t: Any
    _is_windows: bool
    _origin: str

    def __post_init__(self) -> None:
        if not is_lazy(self._t):
            self._setting.check(to_check("t", self._t, complex if self._is_windows else float))

    def __repr__(self) -> str:
        return self._origin

    def _key(self) -> tuple[Any, ...]:
        return self._setting, self._scenarios, self._question, contents(self._t)

    @cached_property
    def _host_t(self) -> Host:
        return checks.numbers("t", self._t, complex if self._is_windows else float).ravel()

    @property
    def _is_count(self) -> bool:
        return self._question.is_count

    @cached_property
    def _law(self) -> Member:
        law, rows, _ = self._setting.bind(
            self._question, self._scenarios.on_host(), only_row("t", self._host_t)
        )
        if rows.size > 1:
            raise ValueError(
                "An input must be one distribution, but this one has scenarios of shape "
                f"{self._scenarios.shape}. Choose one, or pool them."
            )
        return Member(self._setting.as_input(law), only_row("t", rows))

    def _ask(self, statistic: Statistic, points: dict[str, Any], options: Options) -> Any:
        """Each call has its own scenarios, which may be one chunk."""
        setting = self._setting
        answer = partial(setting.answer, self._question, statistic)

        def work(call: Call, card: Card) -> float:
            t = np.append(call.points["t"].real, call.points["t"].imag)
            t = t[np.isfinite(t)]
            question = replace(self._question, starts=t) if self._is_windows else self._question
            return setting.work(question, call.scenarios, t, card)

        batch = self._scenarios.batch(keeps_axes=setting.weights is None)
        complex_names = ("s", "t") if self._is_windows else ("s",)
        return compute(answer, {"t": self._t} | points, options, batch, work, complex_names)
