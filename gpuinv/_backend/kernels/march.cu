// The steps of stretches.py. A block takes one scenario through some of its steps.
//
// Its threads share out the nodes xi for the first Cauchy sum, and the nodes s for the second.
// They all read the same weights at the same time, so those come from the cache as broadcasts.
// `scratch` (scenarios, 2, xi_size) holds the weights of the second sum.

extern "C" __global__ void march(
    const long long* order, const double* carries, const double* feeds, const double* table,
    const long long* laws, const Complex* roots, const Complex* root_tails, const Complex* tails,
    const Complex* xi_nodes, const Complex* xi_weights, const Complex* nodes,
    const Complex* weights, const double* heights, const Complex* known, const double* constants,
    Complex* states, Complex* boundaries, Complex* scratch,
    long long steps, long long size, long long xi_size,
    long long first_step, long long stop_step, long long first_block)
{
    const long long scenario = first_block + blockIdx.x;
    Complex* feeding = scratch + 2 * xi_size * scenario;
    Complex* draining = feeding + xi_size;

    for (long long at = scenario * steps + first_step; at < scenario * steps + stop_step; ++at) {
        const Complex* state = states + (at + scenario) * size;
        Complex* later = states + (at + scenario + 1) * size;
        const bool is_skipped = order[at] < 0;
        const long long number = is_skipped ? 0 : order[at];
        const double* kind = table + 4 * number;
        const double carry = carries[at], source = feeds[at] * kind[2];

        for (int k = threadIdx.x; k < xi_size; k += THREADS) {
            const Complex inverse = over_xi(kind, xi_nodes[k]);
            Complex boundary = {0.0, 0.0};
            if (kind[3] > 0 && !is_skipped) {
                const Complex eta = roots[number * xi_size + k];
                boundary = carry * continued(state, known, heights, size, constants, eta)
                    + source * (root_tails[number * xi_size + k] * inverse);
            }
            boundaries[at * xi_size + k] = boundary;
            feeding[k] = xi_weights[k] * inverse;
            draining[k] = xi_weights[k] * boundary;
        }
        __syncthreads();

        for (int n = threadIdx.x; n < size; n += THREADS) {
            if (is_skipped) {
                later[n] = state[n];
                continue;
            }
            Evolving sums(kind, xi_nodes[0].re, nodes[n], tails[laws[number] * size + n]);
            for (int k = 0; k < xi_size; ++k)
                sums.add(xi_nodes[k].im, xi_weights[k], feeding[k], draining[k]);
            later[n] = sums.later(carry * state[n], weights[n].re, source);
        }
        __syncthreads();
    }
}
