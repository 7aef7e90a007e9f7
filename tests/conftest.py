import os
import warnings

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import gpuinv as gi
from gpuinv._backend import gpu

from .oracles import SEVEN_RATES

settings.register_profile(
    "quick",
    max_examples=15,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_configure(config):
    """Parallel workers inherit this, so that their threads do not fight for the cores."""
    if getattr(config.option, "numprocesses", None):
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and (failure := gpu.probe().failure):
        pytest.skip(f"no usable GPU: {failure}")


@pytest.fixture
def pyplot():
    from matplotlib import pyplot

    pyplot.switch_backend("Agg")
    yield pyplot
    pyplot.close("all")


@pytest.fixture
def seven():
    """The schedule of the 1995 paper, with a service law that a Markov chain can check."""
    return gi.PiecewiseMG1([10] * 7, SEVEN_RATES, gi.Erlang(k=2, mean=1))


@pytest.fixture
def example_names():
    return {"gi": gi, "np": np, "warnings": warnings}
