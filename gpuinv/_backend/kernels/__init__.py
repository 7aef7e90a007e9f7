"""The fused kernels. Each has a portable twin, which states its formula and tests it.

kernel               portable              Numba      CUDA
births               births.py             loops.py   births.cu
boundaries, evolve   bundles.py                       boundaries.cu, evolve.cu
cauchy               cauchy.py             loops.py   cauchy.cu
fronts               fronts.py                        fronts.cu
march                march.py, tables.py   loops.py   march.cu
mixtures             mixtures.py           loops.py   mixtures.cu
picks                picks.py                         picks.cu
reduced              reduced.py            loops.py   reduced.cu
roots                roots.py                         roots.cu

`numba_host.py` compiles and threads the Numba twins, and `cuda_launch.py` launches the CUDA ones.
`trials.py` has a small problem for each, with which a GPU is probed.
"""
