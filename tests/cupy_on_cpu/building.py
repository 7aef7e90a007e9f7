"""Building CUDA C++ for the CPU with g++. What is built is kept, by a hash of its source."""

import ctypes
import hashlib
import os
import re
import subprocess
import tempfile
import threading
from importlib import metadata, util
from pathlib import Path

HERE = Path(__file__).parent
CACHE = Path(os.environ.get("CUPY_ON_CPU_CACHE") or Path(tempfile.gettempdir(), "cupy_on_cpu"))


def build(source, *flags, suffix=".so"):
    text = repr((source, flags, metadata.distribution(_WHEEL).version))
    target = CACHE / (hashlib.sha256(text.encode()).hexdigest()[:24] + suffix)
    if not target.exists():
        draft = target.with_suffix(f".{os.getpid()}-{threading.get_ident()}")
        (given := target.with_suffix(".cpp")).write_text(source)
        command = ["g++", "-std=c++17", "-O2", "-fPIC", "-w", *flags, given, "-o", draft]
        done = subprocess.run(command, text=True, capture_output=True)
        if done.returncode:
            raise NotImplementedError(f"MOCK: g++ failed:\n{done.stderr[:3000]}")
        draft.replace(target)
    return target


_WHEEL = next(d.name for d in metadata.distributions() if d.name.startswith("cupy-"))
SHARED = ("-shared", "-x", "c++")
(CACHE / "thrust/detail/config").mkdir(parents=True, exist_ok=True)
(CACHE / "thrust/detail/config/namespace.h").write_text(
    "#define THRUST_NAMESPACE_BEGIN namespace thrust {\n#define THRUST_NAMESPACE_END }\n"
)
_INCLUDE = Path(util.find_spec("cupy").origin).parent / "_core/include"
# NVRTC fuses multiply-adds by default, so g++ does too where the CPU can.
_FMA = ("-mfma",) if " fma " in Path("/proc/cpuinfo").read_text() else ()
_FLAGS = (f"-I{_INCLUDE}", f"-I{CACHE}", "-fpermissive", "-fno-strict-aliasing", *_FMA)
_HEADER = build((HERE / "device.h").read_text(), *_FLAGS, "-x", "c++-header", suffix=".h.gch")
grid = ctypes.PyDLL(build((HERE / "grid.cpp").read_text(), *SHARED), ctypes.RTLD_GLOBAL)
grid.run_grid.argtypes = [ctypes.c_void_p] * 3 + [ctypes.c_int]


def build_kernels(source, options):
    """The library's path, after a digit that says whether its threads wait for each other."""
    source = re.sub(r'#include [<"]cupy/(atomics|float16)\.cuh[>"]', "", source)
    source = re.sub(r"extern (__shared__ [^;]*)\[\]", r"\1[6144]", source)
    names = re.findall(r'extern "C"\s+__global__\s+void\s+(\w+)', source)
    source += "".join(
        f'\nextern "C" void enter_{name}(void** a) {{ unpack({name}, a); }}' for name in names
    )
    flags = (*_FLAGS, "-include", str(_HEADER.with_suffix("")), "-fno-semantic-interposition")
    built = build(source, *flags, *(o for o in options if o.startswith("-D")), *SHARED)
    return f"{int(bool(re.search('__sync|__shfl', source)))}{built}".encode()
