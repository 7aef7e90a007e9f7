// Bundles.later of bundles.py. A block takes one stretch to its time, at THREADS nodes s.
//
// Its threads first make the weights of the nodes xi for that time together, a tile at a time.
// `places` and `factors` are as in boundaries.cu.

extern "C" __global__ void evolve(
    const long long* places, const double* factors, const double* table, const Complex* states,
    const Complex* xi_nodes, const Complex* xi_weights, const Complex* boundaries,
    const long long* bundles, const double* fractions,
    const Complex* nodes, const Complex* weights, const Complex* tails, Complex* out,
    long long size, long long xi_size, long long is_integral, long long first_block)
{
    __shared__ Complex keeping[THREADS], feeding[THREADS], draining[THREADS];

    const long long block = first_block + blockIdx.x, blocks_each = (size + THREADS - 1) / THREADS;
    const long long stretch = block / blocks_each, bundle = bundles[stretch];
    const long long own = block % blocks_each * THREADS + threadIdx.x;
    // A thread past the last node still makes weights and meets every barrier.
    const long long n = own < size ? own : size - 1;
    const double* kind = table + 4 * places[3 * bundle + 1];
    Evolving sums(kind, xi_nodes[0].re, nodes[n], tails[places[3 * bundle + 2] * size + n]);

    for (long long start = 0; start < xi_size; start += THREADS) {
        const int count = xi_size - start < THREADS ? (int)(xi_size - start) : THREADS;
        if (threadIdx.x < count) {
            const long long k = start + threadIdx.x;
            const Complex exponent = fractions[stretch] * xi_nodes[k];
            const Complex inverse = over_xi(kind, xi_nodes[k]);
            Complex weight = exp(exponent.re) * (xi_weights[k] * Complex{cos(exponent.im), sin(exponent.im)});
            if (is_integral) weight = weight * inverse;
            keeping[threadIdx.x] = weight;
            feeding[threadIdx.x] = weight * inverse;
            draining[threadIdx.x] = weight * boundaries[bundle * xi_size + k];
        }
        __syncthreads();
        for (int k = 0; k < count; ++k)
            sums.add(xi_nodes[start + k].im, keeping[k], feeding[k], draining[k]);
        __syncthreads();
    }
    if (own >= size) return;
    const Complex state = factors[2 * bundle] * states[places[3 * bundle] * size + n];
    out[stretch * size + n] = sums.later(state, weights[n].re, factors[2 * bundle + 1] * kind[2]);
}
