"""Points and laws as they are typed on the command line. Nothing is evaluated."""

import inspect
import re
from typing import Any

import numpy as np

from .._base import checks
from .._base.types import Host
from .._distributions.distribution import Distribution
from .._io import clocks, numerals
from .._io.dialect import Dialect
from .._io.samples import read_samples
from .._io.timeline import Timeline
from .._laws import gamma, named
from .._laws.atoms import Deterministic, Empirical
from .._laws.mixtures import HyperExponential

#: A limit on input: 80 MB of points.
_MOST_POINTS = 10**7
LAWS: dict[str, Any] = {
    law.__name__.lower(): law
    for law in (
        *(gamma.Exponential, gamma.Erlang, gamma.Gamma, HyperExponential, Deterministic),
        *(named.Uniform, named.Lognormal, named.Weibull, named.Lomax, Empirical),
    )
}
_LENGTHS = ("mean", "means", "value", "low", "high", "sd")
_WITH_UNIT = re.compile(r"(.*[\d.]) ?(ms|s|sec|min|h|d)", re.IGNORECASE)
_RANGE = re.compile(r"([^:]+):([^:]+):([1-9][^:]*)|([^:]+:[^:]+):([^:]+:[^:]+):([^:]+)")


def length(text: str, unit: str | None) -> float | None:
    """A number, which may carry its own unit, as in 108s, if there is a `unit` to convert to."""
    found = _WITH_UNIT.fullmatch(text.strip()) if unit else None
    number = numerals.parse(found[1] if found else text.strip(), ".")
    if found and number is not None:
        return number * clocks.seconds_in(found[2].lower()) / clocks.seconds_in(unit)
    return number


def required_length(flag: str, text: str, unit: str) -> float:
    if (number := length(text, unit)) is None:
        raise ValueError(f"{flag} must be a length such as 15, 90s, 15min or 1h, but is {text!r}.")
    return checks.nonnegative(flag, number)


def typed_unit(text: str) -> str | None:
    """The unit that a length ends in, if any."""
    found = _WITH_UNIT.fullmatch(text.strip())
    return found[2].lower().replace("sec", "s") if found else None


def share(flag: str, text: str) -> float:
    """Such as 80% or 0.8."""
    word = text.strip()
    number = numerals.parse(word.removesuffix("%").strip(), ".")
    found = None if number is None else number / (100 if word.endswith("%") else 1)
    if found is None or not 0 <= found <= 1:
        raise ValueError(f"{flag} must be a share such as 80% or 0.8, but is {text!r}.")
    return found


def points(flag: str, text: str, timeline: Timeline | None = None, unit: str = "minutes") -> Host:
    """A comma-separated list of numbers, clock times and ranges a:b:n."""

    def one(word: str) -> float:
        if (number := length(word, unit if flag in ("--t", "--x") else None)) is not None:
            return number
        if flag != "--t" or not (moment := clocks.parse(word)):
            raise ValueError(
                f"{flag} takes numbers and ranges such as 1,5 or 0:30:7, but has {word!r}."
            )
        if not timeline:
            raise ValueError(
                f"--t has the clock time {word!r}, but the schedule has none. A range is a:b:n."
            )
        if moment.days and moment.zone is not None:
            raise ValueError(
                f"--t has {word!r}; give the time on the schedule's own clock, without a zone."
            )
        return timeline.elapsed_at(moment) / clocks.seconds_in(unit)

    parts = []
    for word in map(str.strip, text.split(",")):
        found = _RANGE.fullmatch(word)
        *ends, size = [part for part in found.groups() if part] if found else [""]
        # 09:30:15 is a clock time, and so is 10:30:15am; 10:30:15 is a range.
        if not found or (
            found[1]
            and (re.search(r"(^|:)0\d", word) or re.search(r"m\.?$|\d[tT ]\d", word.lower()))
        ):
            parts.append(np.array([one(word)]))
            continue
        count = checks.count(f"n in {flag} {word}", numerals.parse(size, ".") or 0.5, least=1)
        checks.at_most(
            f"points for {flag}", count + sum(map(len, parts)), _MOST_POINTS, "Use fewer."
        )
        low, high = map(one, ends)
        checks.require(flag, np.array([low, high]), np.isfinite([low, high]), "finite in a range")
        parts.append(np.linspace(low, high, count))
    return np.concatenate(parts)


def law(flag: str, text: str, dialect: Dialect) -> Distribution:
    """A number, or name:key=value,... with lists as 1/2/3."""
    if (number := length(text, dialect.unit)) is not None:
        return Deterministic(value=checks.nonnegative(flag, number))
    name, _, rest = text.partition(":")
    name = checks.choice(flag, name.strip().lower(), LAWS)
    if name == "empirical":
        return _empirical(flag, text, rest, dialect)
    pairs = [[part.strip() for part in item.partition("=")[::2]] for item in rest.split(",")]
    values = {
        key.lower(): [
            length(v, dialect.unit if key.lower() in _LENGTHS else None) for v in value.split("/")
        ]
        for key, value in pairs
    }
    keys = list(inspect.signature(LAWS[name]).parameters)
    if "sd" in keys:  # either of the two will do
        keys.remove("scv" if "sd" in values else "sd")
    is_list = name == "hyperexponential"
    is_valid = all(None not in v and (is_list or len(v) == 1) for v in values.values())
    if sorted(key.lower() for key, _ in pairs) != sorted(keys) or not is_valid:
        form = ",".join(f"{key}={'A/B' if is_list else 'NUMBER'}" for key in keys)
        raise ValueError(f"{flag} must have the form {name}:{form}, but is {text!r}.")
    built: Distribution = LAWS[name](**{key: v if is_list else v[0] for key, v in values.items()})
    return built


def _empirical(flag: str, text: str, parameters: str, dialect: Dialect) -> Distribution:
    """A path may hold commas, so only those before a known key divide the parameters."""
    items = re.split(r",\s*(?=(?:file|column|unit)=)", parameters.strip())
    given = {key: value for key, _, value in (item.partition("=") for item in items)}
    if "file" not in given or len(given) < len(items) or set(given) - {"file", "column", "unit"}:
        form = "empirical:file=PATH, perhaps with ,column=HEADING and ,unit=ms"
        raise ValueError(f"{flag} must be {form}, but is {text!r}.")
    if unit := given.get("unit", dialect.service_unit):
        clocks.seconds_in(unit)
    return Empirical(samples=read_samples(given["file"], given.get("column"), unit, dialect))
