"""Putting Python functions in the place of those that CuPy's compiled modules call."""

import atexit
import ctypes
import re

from .building import SHARED, build

#: A capsule holds only a pointer to its name.
_labels = []

_BRIDGE = """#include <cstddef>
#include <cstdint>
extern "C" { struct PyObject; extern PyObject _Py_NoneStruct; int closed;
PyObject* PyObject_CallFunction(PyObject*, const char*, ...);
long long PyLong_AsLongLong(PyObject*); void Py_DecRef(PyObject*); void Py_IncRef(PyObject*); }
static PyObject* none() { Py_IncRef(&_Py_NoneStruct); return &_Py_NoneStruct; }
static long long whole(PyObject* o, long long failed) {
    if (!o) return failed; long long n = PyLong_AsLongLong(o); Py_DecRef(o); return n; }
"""


def replace_functions(module, functions):
    """CuPy's compiled modules find each other's functions in `__pyx_capi__`, when imported.

    Each entry is replaced by a C function of the same signature that calls ours.
    """
    source, signatures = _BRIDGE, {}
    for name in functions:
        signature = signatures[name] = repr(module.__pyx_capi__[name]).split('"')[1]
        result, listed = re.fullmatch(r"(.*?)\((.*)\)", signature).groups()
        kinds = [k for k in listed.split(", ") if "__pyx" not in k and k != "void"]
        declared = ", ".join(f"{kind} a{i}" for i, kind in enumerate(kinds))
        codes = "".join("O" if "*" in kind else "L" for kind in kinds)
        passed = "".join(f", {'(long long)' * (c == 'L')}a{i}" for i, c in enumerate(codes))
        call = f'PyObject_CallFunction(python_{name}, "({codes})"{passed})'
        if "*" in result:
            result, body = "PyObject*", f"closed ? none() : {call}"
        else:  # Cython looks for an exception after -1 from an int, and 0 from a pointer
            body = f"closed ? 0 : whole({call}, {-(result.strip() == 'int')})"
        source += f'extern "C" {{ PyObject* python_{name}; '
        source += f"{result} mock_{name}({declared}) {{ return {body}; }} }}\n"
    bridge = ctypes.CDLL(build(source, *SHARED))
    capsule = ctypes.PYFUNCTYPE(ctypes.py_object, *[ctypes.c_void_p] * 3)(
        ("PyCapsule_New", ctypes.pythonapi)
    )
    for name, function in functions.items():
        ctypes.py_object.in_dll(bridge, f"python_{name}").value = function
        _labels.append(label := ctypes.create_string_buffer(signatures[name].encode()))
        module.__pyx_capi__[name] = capsule(bridge[f"mock_{name}"], label, None)
        setattr(module, name, function)
    atexit.register(setattr, ctypes.c_int.in_dll(bridge, "closed"), "value", 1)
