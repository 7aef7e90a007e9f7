"""The real CuPy on a CPU: a mock of the CUDA runtime and driver under an unmodified wheel.

    python -m tests.cupy_on_cpu pytest -m gpu
    python -m tests.cupy_on_cpu gpuinv selftest

Nothing that runs on it is a run on a GPU. CuPy's own Python and Cython run, with its memory pool,
streams and two devices. Its kernels and ours are built with g++, and launches and copies are
counted. docs/gpu.md lists what it cannot show. It needs Linux, and relies on CuPy's private
names, so the version is pinned in .ci/run.
"""
