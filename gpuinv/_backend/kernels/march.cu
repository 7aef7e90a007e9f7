// The steps of stretches.py. A block takes one scenario through all its steps.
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
    long long steps, long long size, long long xi_size)
{
    Complex* feeding = scratch + 2 * xi_size * blockIdx.x;
    Complex* draining = feeding + xi_size;

    for (long long at = blockIdx.x * steps; at < (blockIdx.x + 1) * steps; ++at) {
        const Complex* state = states + (at + blockIdx.x) * size;
        Complex* later = states + (at + blockIdx.x + 1) * size;
        const bool is_skipped = order[at] < 0;
        const long long kind = is_skipped ? 0 : order[at];
        const double length = table[4 * kind], shift = table[4 * kind + 1];
        const double rate = table[4 * kind + 2], speed = table[4 * kind + 3];
        const double carry = carries[at], source = feeds[at] * rate;

        for (int k = threadIdx.x; k < xi_size; k += THREADS) {
            const Complex over_xi = Complex{length, 0.0} / (xi_nodes[k] + shift * length);
            Complex boundary = {0.0, 0.0};
            if (speed > 0 && !is_skipped) {
                const Complex eta = roots[kind * xi_size + k];
                boundary = carry * continued(state, known, heights, size, constants, eta)
                    + source * (root_tails[kind * xi_size + k] * over_xi);
            }
            boundaries[at * xi_size + k] = boundary;
            feeding[k] = xi_weights[k] * over_xi;
            draining[k] = xi_weights[k] * boundary;
        }
        __syncthreads();

        for (int n = threadIdx.x; n < size; n += THREADS) {
            if (is_skipped) {
                later[n] = state[n];
                continue;
            }
            const Complex tail = tails[laws[kind] * size + n];
            const Complex phi = nodes[n] * (-rate * tail + speed);
            const Complex z = -length * (phi + -shift) + xi_nodes[0].re, square = square_of(z);
            Sum kept = {}, fed = {}, drained = {};
            for (int k = 0; k < xi_size; ++k) {
                const double y = xi_nodes[k].im;
                const Complex term = term_of(square, y);
                kept.add(xi_weights[k], y, term);
                fed.add(feeding[k], y, term);
                drained.add(draining[k], y, term);
            }
            later[n] = carry * (state[n] * kept.total(z, square))
                + weights[n].re * (source * (tail * fed.total(z, square)) - drained.total(z, square));
        }
        __syncthreads();
    }
}
