"""The fused kernels. Each has a portable twin, which states its formula and tests it.

kernel     portable      Numba              CUDA
cauchy     cauchy.py     cauchy_numba.py    cauchy.cu
march      march.py      march_numba.py     march.cu
matrices   matrices.py   matrices_numba.py
roots      roots.py                         roots.cu

`numba_host.py` compiles and threads the Numba twins, and `cuda_launch.py` launches the CUDA ones.
"""
