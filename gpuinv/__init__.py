from ._base.accuracy import AccuracyWarning, Result
from ._inversion.interface import Continuous, Discrete, invert, invert_gf, invert_laplace
from ._distributions.distribution import Distribution
from ._distributions.named import Exponential, Erlang, Gamma, Uniform, Lognormal, Weibull, Lomax
from ._distributions.atoms import Deterministic, Empirical
from ._distributions.mixtures import Mixture, HyperExponential
from ._distributions.sums import Compound
from ._distributions.phase_type import PhaseType
from ._distributions.from_transform import FromTransform
from ._queues.piecewise.model import PiecewiseQueue as PiecewiseMG1
from ._queues.mg1.model import MG1
from ._queues.gg1.model import GG1
from ._queues.bulk import BulkServiceQueue
from ._queues.discrete import DiscreteQueue
from ._queues.link import Link
