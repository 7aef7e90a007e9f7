"""Write reference.md from the docstrings, or with --check fail if it is stale."""

import re
import sys
from pathlib import Path

import griffe
import griffe2md

PAGE = Path(__file__).with_suffix(".md")
OPENING = """\
# Reference

`python docs/reference.py` generates this page from the docstrings. Examples assume
`import numpy as np` and `import gpuinv as gi`.
[Starting in Python](python.md#options) explains `**options`.

## Which call to pick

| You want | Call |
|---|---|
| A queue from counts, or from a log | `PiecewiseMG1.from_csv`, `from_frame`, `from_arrivals` |
| A queue from rates, or many at once | `PiecewiseMG1`, `PiecewiseMG1.from_rate` |
| The service level in a period | `queue.waiting_time(t, until=u).cdf(w)` |
| The number present, or the time in the system | `queue.queue_length(t)`, `queue.sojourn_time(t)` |
| Many servers, with callers who give up | `PiecewiseMMc`, and its `abandoned` and `blocked` |
| Many servers under a smooth rate | `PiecewiseMMc.from_rate` |
| The least roster, or the least speed | `PiecewiseMMc.least_servers`, `PiecewiseMG1.least_speed` |
| The waits in a log, as they happened | `replay_waits` |
| The buffer that overflows with probability p | `queue.workload(t).isf(p)` |
| One answer over all days or forecasts | `queue.pooled()` |
| A constant arrival rate | `MG1`, or `GG1` if arrivals are not Poisson |
| Service in batches, or time in slots | `BulkServiceQueue`, `DiscreteQueue`, `Link` |
| The inverse of your own transform | `invert_laplace`, `invert_gf`, `invert` |
| A picture | `plot.tail_map`, `plot.quantile_bands`, `plot.tail_curves` |
"""
STYLE = {
    "heading_level": 2,
    "docstring_section_style": "list",
    "show_bases": False,
    "show_if_no_docstring": False,
    "show_root_full_path": False,
    "show_signature_annotations": False,
    "summary": False,
    "show_root_members_full_path": False,
    "filters": ["!^_"],
    "merge_init_into_class": True,
}


def fence_examples(text):
    """Markdown would take a bare >>> for a quotation."""
    pieces = re.split(r"(?ms)(^```.*?^```)", text)
    pieces[::2] = (re.sub(r"(?m)^>>>.*(\n.+)*", r"```pycon\n\g<0>\n```", p) for p in pieces[::2])
    return "".join(pieces)


def render():
    package = griffe.load("gpuinv", search_paths=[PAGE.parent.parent], docstring_parser="numpy")
    sections = [OPENING]
    for name in sorted(map(str, package.exports), key=str.casefold):
        member = package[name]
        if not member.is_attribute:
            # Of the public classes only these have a base whose members users call.
            style = STYLE | {"inherited_members": name.startswith("Piecewise")}
            sections.append(griffe2md.render_object_docs(member, griffe2md.default_config | style))
    text = re.sub(r"\[([^]\n]+)\]\(#[^)]*\)", r"\1", "\n\n".join(sections))
    return re.sub(r"\n{3,}", "\n\n", re.sub(r"(?m) +$", "", fence_examples(text))).strip() + "\n"


if __name__ == "__main__":
    if "--check" not in sys.argv:
        PAGE.write_text(render(), encoding="utf-8")
    elif PAGE.read_text(encoding="utf-8") != render():
        sys.exit("docs/reference.md is stale; run python docs/reference.py.")
