"""From a log of up to a million jobs to the report's page, and the replay alone."""

import contextlib
import io
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import gpuinv as gi
from gpuinv._cli.main import main

from .measure import against, duration, heading, row, timed, unit


def jobs(size):
    """A day whose load rises from 0.43 to 0.81 at noon, with lognormal service, in seconds."""
    rng = np.random.default_rng(1)
    times = rng.random(2 * size)
    is_kept = 0.85 * rng.random(times.size) < 0.45 + 0.4 * np.sin(np.pi * times) ** 2
    services = rng.lognormal(-0.5, 1, size) * 0.62 * 86400 / size
    return np.sort(times[is_kept][:size]) * 86400, services


def page(log, *flags):
    reading = "--log", "15min", "--column", "service=took", "--service-unit", "ms"
    out = "--within", "1s", "--strict", "--out", str(log.with_suffix(".html"))
    with contextlib.redirect_stderr(io.StringIO()):
        assert main(["report", str(log), *reading, *out, *flags]) == 0


def pages():
    heading("A log with durations, to the page", "Case", "Time", "Figure", "Target")
    seconds = {}
    with tempfile.TemporaryDirectory() as folder:
        for size in (10**5, 10**6):
            (times, services), log = jobs(size), Path(folder) / f"{size}.csv"
            stamps = (np.datetime64("2031-03-14") + (1000 * times).astype("m8[ms]")).astype(str)
            lines = map("{},{:.3f}\n".format, stamps, 1000 * services)
            log.write_text("time,took\n" + "".join(lines))
            seconds[size] = timed(partial(page, log), 1, is_warm=size > 10**5)[0]
        many = timed(partial(page, log, "--servers", "2"), 1, is_warm=True)[0]
    whole = seconds[10**6]
    row("A million jobs, in units", duration(whole), *against(whole / unit(), 400))
    row("The same with two servers", duration(many), *against(many / unit(), 400))
    row("A million over 100,000", duration(seconds[10**5]), *against(whole / seconds[10**5], 12))
    for servers in (1, 30):
        replay = timed(partial(gi.replay_waits, times, servers * services, servers), 1)[0]
        row(
            f"`replay_waits` with {servers}, in units",
            duration(replay),
            f"{replay / unit():.1f}",
            "",
        )
