"""NumPy stand-ins for the calls that CuPy makes to cuBLAS and cuFFT.

They take bare pointers and column-major layouts, so CuPy's own shape logic still runs.
"""

import ctypes
import sys
import time
from collections import Counter
from contextlib import contextmanager
from functools import partial
from types import ModuleType

import numpy as np

counts = Counter()
_LETTERS = {"s": "f4", "d": "f8", "c": "c8", "z": "c16"}
_CODES = {0: "f4", 1: "f8", 4: "c8", 5: "c16"}  # cudaDataType


def _matrix(address, dtype, rows, columns=1, lead=None):
    lead, size = rows if lead is None else lead, np.dtype(dtype).itemsize
    if lead < max(1, rows):
        raise RuntimeError("CUBLAS_STATUS_INVALID_VALUE: the leading dimension is too small")
    buffer = (ctypes.c_char * (size * (lead * max(0, columns - 1) + rows))).from_address(address)
    return np.ndarray((rows, columns), dtype, buffer, strides=(size, size * lead))


def _pointers(address, count):
    return _matrix(address, "u8", count)[:, 0].tolist()


def _gemm(dtype, handle, op_a, op_b, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc):
    def operand(address, op, rows, columns, lead):
        stored = _matrix(address, dtype, *((columns, rows) if op else (rows, columns)), lead)
        return stored if op == 0 else stored.T if op == 1 else stored.T.conj()

    assert (_matrix(alpha, dtype, 1).item(), _matrix(beta, dtype, 1).item()) == (1, 0), "MOCK"
    counts["products"] += m * n * k * (4 if np.dtype(dtype).kind == "c" else 1)
    product = operand(a, op_a, m, k, lda) @ operand(b, op_b, k, n, ldb)
    _matrix(c, dtype, m, n, ldc)[...] = product


def _gemm_ex(h, op_a, op_b, m, n, k, alpha, a, code, lda, b, _, ldb, beta, c, __, ldc, *rest):
    _gemm(_CODES[code], h, op_a, op_b, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc)


def _gemm_strided(*given):
    *head, a, code, lda, step_a, b, _, ldb, step_b, beta, c, _, ldc, step_c, batch, _, _ = given
    dtype = np.dtype(_CODES[code])
    for at in range(0, batch * dtype.itemsize, dtype.itemsize):
        _gemm(dtype, *head, a + at * step_a, lda, b + at * step_b, ldb, beta, c + at * step_c, ldc)


def _gemm_batched(dtype, *given):
    *head, a, lda, b, ldb, beta, c, ldc, batch = given
    for one_a, one_b, one_c in zip(*(_pointers(p, batch) for p in (a, b, c)), strict=True):
        _gemm(dtype, *head, one_a, lda, one_b, ldb, beta, one_c, ldc)


@contextmanager
def as_device_work():
    """Count the time of what a real device would do, so that the host's own can be told."""
    start = time.perf_counter()
    yield
    counts["device_seconds"] += time.perf_counter() - start


def _counted(function, *bound):
    def call(*arguments):
        counts["library"] += 1
        with np.errstate(all="ignore"), as_device_work():  # a device never warns
            return function(*bound, *arguments)

    return call


class Plan1d:
    """Complex to complex only."""

    work_area = gpus = None

    def __init__(self, nx, fft_type, batch, devices=None):
        assert fft_type in (0x29, 0x69), "MOCK: only complex FFTs"
        counts["fft_plan"] += 1
        self.nx, self.fft_type, self.batch = nx, fft_type, batch

    def get_output_array(self, a):
        return sys.modules["cupy"].empty(a.shape, a.dtype)

    @_counted
    def fft(self, a, out, direction):
        given, found = (_matrix(x.data.ptr, x.dtype, self.nx, self.batch) for x in (a, out))
        transform = np.fft.fft if direction < 0 else partial(np.fft.ifft, norm="forward")
        found[...] = transform(given, axis=0)


def _module(name, **contents):
    def missing(key):
        raise AttributeError(f"MOCK: {name}.{key} has no stand-in")

    module = sys.modules[name] = ModuleType(name)
    vars(module).update(contents, __getattr__=missing)
    return module


def _typed(**functions):
    return {t + n: _counted(f, d) for t, d in _LETTERS.items() for n, f in functions.items()}


def install():
    from cupy_backends.cuda import libs

    handles = {"create": lambda: 1, "destroy": lambda handle: None}
    libs.cublas = _module(
        "cupy_backends.cuda.libs.cublas",
        **handles,
        **_typed(gemm=_gemm, gemmBatched=_gemm_batched),
        gemmEx=_counted(_gemm_ex),
        gemmStridedBatchedEx=_counted(_gemm_strided),
        **{f"CUBLAS_OP_{op}": code for code, op in enumerate("NTC")},
        **{f"CUBLAS_GEMM_DEFAULT{kind}": 0 for kind in ("", "_TENSOR_OP")},
        **{
            f"CUBLAS_COMPUTE_{kind}": code
            for code, kind in enumerate(
                ["32F", "32F_PEDANTIC", "32F_FAST_TF32", "64F", "64F_PEDANTIC"]
            )
        },
    )
    kinds = {"C2C": 0x29, "R2C": 0x2A, "C2R": 0x2C, "Z2Z": 0x69, "D2Z": 0x6A, "Z2D": 0x6C}
    _module(
        "cupy.cuda.cufft",
        Plan1d=Plan1d,
        PlanNd=type("PlanNd", (), {}),
        get_current_plan=lambda: None,
        **{f"CUFFT_{name}": code for name, code in {**kinds, "FORWARD": -1, "INVERSE": 1}.items()},
    )
