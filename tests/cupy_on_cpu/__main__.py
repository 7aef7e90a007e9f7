"""python -m tests.cupy_on_cpu MODULE [ARGUMENT ...]: run a module with the mock installed."""

import runpy
import sys
from importlib import import_module

import_module(f"{__package__}.mock")
del sys.argv[0]
runpy.run_module(sys.argv[0], run_name="__main__")
