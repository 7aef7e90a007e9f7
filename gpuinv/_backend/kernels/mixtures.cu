// poisson_mixtures of mixtures.py. A thread fills one row of `out`, which starts as zeros.

#define NODES 4

extern "C" __global__ void mixtures(
    const double* masses, const double* means, const double* firsts, const double* reciprocals,
    double* out, long long rows, long long nodes, long long counts, long long first_block)
{
    const long long row = (first_block + blockIdx.x) * THREADS + threadIdx.x;
    if (row >= rows) return;
    for (long long node = 0; node < nodes; node += NODES) {
        double terms[NODES], own[NODES];
#pragma unroll
        for (int k = 0; k < NODES; ++k) {
            const long long at = row * nodes + min(node + k, nodes - 1);
            terms[k] = node + k < nodes ? masses[at] * firsts[at] : 0.0;
            own[k] = means[at];
        }
        for (long long n = 0; n < counts; ++n) {
            double total = 0.0;
#pragma unroll
            for (int k = 0; k < NODES; ++k) {
                total += terms[k];
                terms[k] *= own[k] * reciprocals[n];
            }
            out[row * counts + n] += total;
        }
    }
}
