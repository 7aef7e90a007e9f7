from ._base.accuracy import AccuracyWarning, Result
from ._inversion.interface import Continuous, Discrete, invert, invert_gf, invert_laplace
