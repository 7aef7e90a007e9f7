"""Laplace transforms and generating functions turned into numbers that are checked.

>>> queue = gi.PiecewiseMG1(durations=[10, 10], rates=[0.6, 1.2], service=gi.Gamma(mean=1, scv=4))
>>> queue.workload(np.linspace(0, 20, 100)).sf(np.linspace(0, 50, 200)).shape
(100, 200)
"""

from . import plot, sequences
from ._backend.diagnostics import show_config
from ._backend.selection import use_backend
from ._base.accuracy import AccuracyWarning, Result
from ._base.version import __version__
from ._classic.bulk import BulkServiceQueue
from ._classic.discrete import DiscreteQueue
from ._classic.gg1.model import GG1
from ._classic.link import Link, Replay
from ._classic.mg1.model import MG1
from ._distributions.distribution import Distribution
from ._inversion.interface import Continuous, Discrete, invert, invert_gf, invert_laplace
from ._io.dialect import ScheduleWarning
from ._laws.atoms import Deterministic, Empirical
from ._laws.from_transform import FromTransform
from ._laws.gamma import Erlang, Exponential, Gamma
from ._laws.mixtures import HyperExponential, Mixture
from ._laws.named import Lognormal, Lomax, Uniform, Weibull
from ._laws.phase_type import PhaseType
from ._laws.sums import Compound
from ._queueing.replay import replay_waits
from ._timevarying.many_servers.model import PiecewiseMMc
from ._timevarying.one_server.model import PiecewiseMG1
from ._timevarying.one_server.sizing import Plan

__all__ = [
    "GG1",
    "MG1",
    "AccuracyWarning",
    "BulkServiceQueue",
    "Compound",
    "Continuous",
    "Deterministic",
    "Discrete",
    "DiscreteQueue",
    "Distribution",
    "Empirical",
    "Erlang",
    "Exponential",
    "FromTransform",
    "Gamma",
    "HyperExponential",
    "Link",
    "Lognormal",
    "Lomax",
    "Mixture",
    "PhaseType",
    "PiecewiseMG1",
    "PiecewiseMMc",
    "Plan",
    "Replay",
    "Result",
    "ScheduleWarning",
    "Uniform",
    "Weibull",
    "__version__",
    "invert",
    "invert_gf",
    "invert_laplace",
    "plot",
    "replay_waits",
    "sequences",
    "show_config",
    "use_backend",
]
