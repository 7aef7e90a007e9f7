// The steps of births.py. A block takes one chain through some of its steps.
//
// Its threads share out the nodes for Thomas's algorithm, as in loops.py, and the counts for the
// sums over the nodes. `work` is (chains, 2, width, node_count), and `ends` is (chains, 2, length).

__device__ inline double rate_down(const double* rates, long long n, long long servers)
{
    return n < servers ? rates[1] * n : rates[1] * servers + rates[2] * (n - servers);
}

extern "C" __global__ void births(
    const double* all_rates, const long long* all_counts, const Complex* nodes,
    const Complex* weights, double* states, double* readings, Complex* work, double* ends,
    long long steps, long long edges, long long width, long long node_count, long long rows,
    long long length, long long first_step, long long stop_step, long long first_block)
{
    const long long chain = first_block + blockIdx.x;
    Complex* transforms = work + 2 * chain * width * node_count;
    Complex* stays = transforms + width * node_count;

    for (long long step = first_step; step < stop_step; ++step) {
        const double* rates = all_rates + 3 * (chain * steps + step);
        const long long* counts = all_counts + 4 * (chain * (steps + 1) + step);
        const long long servers = counts[0], low = counts[2];
        const int size = counts[3];
        double* state = states + (chain * edges + step) * width;

        for (int k = threadIdx.x; k < node_count; k += THREADS) {
            Complex lost = {1.0, 0.0}, flow = {0.0, 0.0}, own = {0.0, 0.0};
            for (long long i = 0; i < size; ++i) {
                const double up = low + i < counts[1] ? rates[0] : 0.0;
                const Complex excess = nodes[k] + rate_down(rates, low + i, servers) * lost;
                const Complex stay = Complex{1.0, 0.0} / (excess + up);
                own = (flow + state[i]) * stay;
                lost = excess * stay;
                flow = up * own;
                transforms[i * node_count + k] = own;
                stays[i * node_count + k] = stay;
            }
            for (long long i = size - 2; i >= 0; --i) {
                const long long at = i * node_count + k;
                own = transforms[at] + rate_down(rates, low + i + 1, servers) * (own * stays[at]);
                transforms[at] = own;
            }
        }
        __syncthreads();

        // The end of the step goes `leaving` places into a buffer, so that it can move down.
        const bool goes_on = step + 1 < edges;
        const int leaving = goes_on && counts[4] < servers ? servers - counts[4] : 0;
        double* end = ends + 2 * chain * length;
        double* spare = end + length;
        for (int i = threadIdx.x; i < leaving; i += THREADS) end[i] = 0.0;
        for (int i = threadIdx.x; i < size; i += THREADS) {
            for (int row = 0; row < rows; ++row) {
                double total = 0.0;
                for (int k = 0; k < node_count; ++k)
                    total += (weights[row * node_count + k] * transforms[i * node_count + k]).re;
                if (row == 0) end[leaving + i] = 2.0 * total;
                else readings[((chain * steps + step) * (rows - 1) + row - 1) * width + i] = 2.0 * total;
            }
        }
        __syncthreads();

        const long long first = low - leaving;
        for (int gone = 0; gone < leaving; ++gone) {
            const double present = servers - gone;
            for (int i = threadIdx.x; i < leaving + size; i += THREADS) {
                const double n = first + i, above = i + 1 < leaving + size ? end[i + 1] : 0.0;
                const double busy = n < present ? n : present;
                const double busy_above = n + 1 < present ? n + 1 : present;
                spare[i] = ((present - busy) * end[i] + busy_above * above) / present;
            }
            double* swapped = end;
            end = spare;
            spare = swapped;
            __syncthreads();
        }
        for (int i = threadIdx.x; goes_on && i < counts[7]; i += THREADS) {
            const long long place = counts[6] + i - first;
            if (place >= 0 && place < leaving + size) state[width + i] = end[place];
        }
        __syncthreads();
    }
}
