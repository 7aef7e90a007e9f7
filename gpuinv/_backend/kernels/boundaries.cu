// Bundles.boundaries of bundles.py. A thread finds B for one bundle, at one node xi.
//
// For each bundle, `places` holds its row of `states`, its kind and its law, and `factors` holds
// those on its state and on its arrivals.

extern "C" __global__ void boundaries(
    const long long* places, const double* factors, const double* table, const Complex* states,
    const Complex* xi_nodes, const Complex* roots, const Complex* root_tails,
    const double* heights, const Complex* known, const double* constants, Complex* out,
    long long count, long long size, long long xi_size, long long first_block)
{
    const long long at = (first_block + blockIdx.x) * THREADS + threadIdx.x;
    if (at >= count) return;
    const long long bundle = at / xi_size, k = at % xi_size;
    const long long root = places[3 * bundle + 1] * xi_size + k;
    const double* kind = table + 4 * places[3 * bundle + 1];
    const Complex* state = states + places[3 * bundle] * size;

    Complex boundary = {0.0, 0.0};
    if (kind[3] > 0)
        boundary = factors[2 * bundle] * continued(state, known, heights, size, constants, roots[root])
            + factors[2 * bundle + 1] * kind[2] * (root_tails[root] * over_xi(kind, xi_nodes[k]));
    out[at] = boundary;
}
