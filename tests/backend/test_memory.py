"""The refusal of what would not fit."""

import sys

import pytest

from .test_kernels import run_python


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is enforced on Linux")
def test_a_limit_on_virtual_memory_counts():
    code = """
import resource, numpy as np, gpuinv as gi
from pathlib import Path
mapped = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + 2**29,) * 2)
try:
    gi.MG1(0.5, 1).workload(np.ones(12_000)).sf(np.ones(12_000))
except MemoryError as error:
    print(error)
"""
    assert "needs 1.1 GiB" in " ".join(run_python(code))
