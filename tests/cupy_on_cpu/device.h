// Just enough of CUDA C++ for g++ to build CuPy's kernels. grid.cpp runs them.
#include <cassert>
#include <cfloat>
#include <climits>
#include <cstddef>
#include <cstdio>
#include <cstring>
#include <math.h>
#include <type_traits>
#include <utility>

#define __global__
#define __device__
#define __host__
#define __constant__
#define __shared__ alignas(16) static
#define __forceinline__ inline
#define __noinline__
#define __align__(n) __attribute__((aligned(n)))

struct Dim3 { unsigned x, y, z; };
extern Dim3 threadIdx, blockIdx, blockDim, gridDim;
constexpr int warpSize = 32;
void __syncthreads();
void __syncwarp(unsigned mask = ~0u);

template <class T> T __shfl_xor_sync(unsigned, T value, int lanes, int = 32) {
    static T shown[1024];
    shown[threadIdx.x] = value;
    __syncwarp();
    value = shown[threadIdx.x ^ lanes];
    __syncwarp();
    return value;
}
inline int __popc(unsigned x) { return __builtin_popcount(x); }
inline int __clz(unsigned x) { return x ? __builtin_clz(x) : 32; }
inline int __popcll(unsigned long long x) { return __builtin_popcountll(x); }
#define BITS(name, To, From) inline To name(From x) { return __builtin_bit_cast(To, x); }
BITS(__longlong_as_double, double, long long) BITS(__double_as_longlong, long long, double)
BITS(__int_as_float, float, int) BITS(__float_as_int, int, float)

// CUDA's min and max ignore a NaN, as fmin and fmax do.
#define EXTREME(name, op) template <class A, class B, class C = std::common_type_t<A, B>> \
    std::enable_if_t<std::is_arithmetic_v<C>, C> name(A a, B b) { return b != b || C(a) op C(b) ? a : b; }
EXTREME(min, <) EXTREME(max, >)
inline double rsqrt(double x) { return 1 / sqrt(x); }

// One thread runs at a time, so plain code is atomic.
template <class T, class U> T atomicAdd(T* at, U value) { T old = *at; *at += value; return old; }
template <class T> T atomicCAS(T* at, T seen, T value) { T old = *at; if (old == seen) *at = value; return old; }

#include <cupy/complex.cuh>
#include <cupy/carray.cuh>
#include <cupy/math_constants.h>

// Call `kernel` with the driver's array of pointers to arguments.
template <class... A, size_t... I>
inline void unpack(void (*kernel)(A...), void** arguments, std::index_sequence<I...>) {
    kernel(*static_cast<A*>(arguments[I])...);
}
template <class... A> inline void unpack(void (*kernel)(A...), void** arguments) {
    unpack(kernel, arguments, std::index_sequence_for<A...>{});
}
