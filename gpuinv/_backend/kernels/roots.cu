// roots_on_line of roots.py, which explains the iteration and its limits. A thread finds one root.

extern "C" __global__ void roots(
    const Complex* xis, const Complex* weighted, const double* heights, const Complex* known,
    const double* rates, const long long* laws, const double* constants,
    Complex* etas, Complex* root_tails, long long count, long long xi_size, long long size,
    long long first_block)
{
    const long long at = (first_block + blockIdx.x) * THREADS + threadIdx.x;
    if (at >= count) return;
    const double rate = rates[at / xi_size];
    const Complex* law = weighted + laws[at / xi_size] * size;
    const Complex xi = xis[at], centre = xi + rate;

    Complex eta = centre, tail, residual, earlier, change = {0.0, 0.0}, slope = {1.0, 0.0};
    bool was_small = false;
    for (int step = 0; step < 256; ++step) {
        tail = continued(law, known, heights, size, constants, eta);
        residual = eta * (-rate * tail + 1.0) - xi;
        const double relative = size_of(residual) / size_of(eta);
        if (!(relative > 1e-15) || (was_small && relative < 1e-11) || step == 255) break;
        was_small = relative < 1e-11;
        if (size_of(change) > 1e-9 * size_of(eta)) slope = (residual - earlier) / change;
        Complex following = eta - residual / slope;
        if (!(size_of(following - centre) <= 2.0 * rate && following.re > 0.5 * xi.re))
            following = eta - residual;
        change = following - eta;
        eta = following;
        earlier = residual;
    }
    const double nan = __longlong_as_double(0x7ff8000000000000LL);
    etas[at] = size_of(residual) > 1e-9 * size_of(eta) ? Complex{nan, nan} : eta;
    root_tails[at] = tail;
}
