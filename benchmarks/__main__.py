"""Print the tables of docs/performance.md."""

import argparse
import os
import platform
import warnings

import numpy as np

import gpuinv as gi

from . import draws, inversion, logs, main_job, others, planner, report, scenarios, servers
from .measure import duration, unit

SECTIONS = {
    "main": (main_job.compare, main_job.targets),
    "scenarios": (scenarios.years, scenarios.days),
    "draws": (draws.batches, draws.light_year, draws.limits),
    "report": (report.erlang, report.other_laws),
    "planner": (planner.targets, planner.compare),
    "servers": (servers.targets, servers.compare, servers.rosters),
    "logs": (logs.pages,),
    "answers": (others.answers,),
    "queues": (others.queues,),
    "inversion": (inversion.compare, inversion.compare_in_two_variables),
}

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
parser.add_argument("--backend", choices=("numpy", "cupy"), default="numpy")
given = parser.parse_args()
warnings.simplefilter("error", gi.AccuracyWarning)
with gi.use_backend(given.backend):
    try:
        gi.invert_laplace(lambda s: 1 / s, 1)
    except RuntimeError as error:
        parser.error(str(error))
    print(f"Python {platform.python_version()}, NumPy {np.__version__}, {os.cpu_count()} cores.")
    print(f"Back end {given.backend}. One unit is {duration(unit())}.")
    for name in given.only:
        for table in SECTIONS[name]:
            table()
