"""The distribution that a question gives: a family over scenarios and times."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, final

import numpy as np

from ..._backend.arguments import contents, is_lazy, to_check
from ..._backend.calls import Call, Options, compute
from ..._base import checks
from ..._base.types import Host
from ..._distributions.answers import Answers, Values
from ..._distributions.distribution import Distribution
from ..._distributions.family import Member, only_row
from .questions.checked import Checked
from .questions.question import Quantity
from .scenarios import Scenarios
from .setting import Setting
from .sizing import planned_work


@final
@dataclass(frozen=True, eq=False, repr=False)
class ScheduleResult(Distribution):
    """With one scenario and one time it is a single law, and can be a queue's input."""

    _setting: Setting
    _scenarios: Scenarios
    _question: Quantity
    _method: str
    #: Times, or windows as start + i stop, in the array type that they came in.
    _t: Any
    _is_windows: bool
    _origin: str

    def __post_init__(self) -> None:
        if not is_lazy(self._t):
            self._setting.check(to_check("t", self._t, complex if self._is_windows else float))
        if self._method != "march":  # its limits are met at once, on a first scenario
            self._setting.bind(
                self._question,
                self._method,
                self._first(),
                np.empty(0) if is_lazy(self._t) else self._host_t,
            )

    def __repr__(self) -> str:
        return self._origin

    def _key(self) -> tuple[Any, ...]:
        return self._setting, self._scenarios, self._question, self._method, contents(self._t)

    def _first(self) -> dict[str, Host]:
        count = 1 if self._setting.weights is None else self._setting.weights.size
        ones = np.ones((count, self._setting.durations.size))
        return {"rates": 0 * ones, "speeds": ones, "numbers": np.zeros((count, 1))}

    @cached_property
    def _host_t(self) -> Host:
        return checks.numbers("t", self._t, complex if self._is_windows else float).ravel()

    @property
    def _is_count(self) -> bool:
        return self._question == "queue_length"

    @cached_property
    def _law(self) -> Member:
        law, rows, _ = self._setting.bind(
            self._question, self._method, self._scenarios.on_host(), only_row("t", self._host_t)
        )
        if rows.size > 1:
            raise ValueError(
                "An input must be one distribution, but this one has scenarios of shape "
                f"{self._scenarios.shape}. Choose one, or pool them."
            )
        if isinstance(law, Checked) and not law.question.is_integral:
            law = law.direct  # a workload that restarts a queue is known by its type
        return Member(law, only_row("t", rows))

    def _ask(
        self, question: Callable[[Answers], Values], points: dict[str, Any], options: Options
    ) -> Any:
        """Put `question` to the law of each call's own scenarios, which may be one chunk."""
        setting = self._setting

        def answer(call: Call) -> Values:
            law, rows, name_rows = setting.bind(
                self._question, self._method, call.scenarios, call.points["t"]
            )
            copies = rows.size // max(call.points["t"].size, 1) if call.paired else 1
            own = {name: np.tile(values, copies) for name, values in call.points.items()}
            return question(Answers(law, replace(call, points=own | {"t": rows}), "t", name_rows))

        def work(call: Call) -> float:
            t = np.append(call.points["t"].real, call.points["t"].imag)
            return planned_work(
                setting, call.scenarios, t, self._question == "queue_length" or self._is_windows
            )

        batch = self._scenarios.batch(keeps_axes=setting.weights is None)
        complex_names = ("s", "t") if self._is_windows else ("s",)
        return compute(answer, {"t": self._t} | points, options, batch, work, complex_names)
