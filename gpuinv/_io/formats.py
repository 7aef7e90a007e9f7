"""The `strptime` patterns that fit some stamps, for a message to offer."""

import re

from . import clocks

#: The orders of the fields that are tried, likeliest first. A stamp may end after any of them.
_ORDERS = (
    *(date + "HMSf" for date in ("Ymd", "dmY", "mdY", "ymd", "dmy", "mdy")),
    "mdHMSY",
    *(date + "HMSf" for date in ("md", "dm", "")),
)
_TOKENS = re.compile(r"(?<=\d\d:\d\d) ?[+-]\d\d:?\d\d$| [+-]\d{4}$|\d+|[a-z]+|.", re.IGNORECASE)
_WEEKDAY = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)([a-z]*day)?", re.IGNORECASE)
#: A longer text is no stamp.
_LONGEST = 80


def fitting_patterns(texts: list[str]) -> list[str]:
    """Those that read all of `texts`, with the one that spans the fewest days first."""
    spans: dict[str, float] = {}
    for order in _ORDERS if len(texts[0]) < _LONGEST else ():
        if (pattern := _pattern(texts[0], order)) and pattern not in spans:
            moments = [clocks.by_pattern(text, pattern) for text in texts]
            if all(moments):
                days = [moment.days[0] or 0 for moment in moments if moment and moment.days] or [0]
                spans[pattern] = max(days) - min(days)
    return sorted(spans, key=spans.__getitem__)


def _pattern(text: str, order: str) -> str | None:
    """`text` with its numbers replaced by the fields of `order`, if their digits come out even."""
    fields, pattern = list(order), ""
    for token in _TOKENS.findall(text):
        if token.isdecimal():
            while token:
                if not fields or (fields[0] == "f" and pattern.endswith("%S")):
                    return None
                field = fields.pop(0)
                digits = {"Y": 4, "f": 6}.get(field, 2)
                if field in "Yy" and len(token) < digits:
                    return None
                pattern, token = f"{pattern}%{field}", token[digits:]
        elif token[-1].isdecimal():
            pattern += " %z" if token[0] == " " else "%z"
        elif clocks.named_month(token):
            if fields[:1] != ["m"]:
                return None
            pattern += "%b" if len(token) == 3 else "%B"
            fields.pop(0)
        elif _WEEKDAY.fullmatch(token):
            pattern += "%a" if len(token) == 3 else "%A"
        elif token.casefold() in ("am", "pm"):
            pattern = pattern.replace("%H", "%I") + "%p"
        else:
            pattern += token.replace("%", "%%")
    is_whole = "%" in pattern and not set(fields) & set("Yymd") and fields[:1] != ["M"]
    return pattern if is_whole else None
