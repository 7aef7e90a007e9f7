// The Cauchy sum of cauchy.py:
//
//   out[b, r, j] = 2 sum_k (z Re w[b, r, k] + y[k] Im w[b, r, k]) / (z^2 + y[k]^2),  z = points[b, j]
//
// A block serves THREADS / split points of one batch member, for two rows of weights. `split`
// threads share each point and stride over k, so that few points still fill the device.
// Complex arrays are interleaved doubles.

extern "C" __global__ void cauchy_sum(
    const double* weights, const double* heights, const double* points,
    double* out, long long rows, long long nodes, long long width, long long split,
    long long first_block)
{
    __shared__ double squares[THREADS];
    __shared__ double parts[4][THREADS];

    const int thread = threadIdx.x;
    const int stride = (int)split;
    const int points_per_block = THREADS / stride;
    const int lane = thread / points_per_block;
    const long long blocks_per_member = (width + points_per_block - 1) / points_per_block;
    const long long pairs_of_rows = (rows + 1) / 2, block = first_block + blockIdx.x;
    const long long first_row = 2 * (block % pairs_of_rows), place = block / pairs_of_rows;
    const long long member = place / blocks_per_member;
    const long long j = place % blocks_per_member * points_per_block + thread % points_per_block;

    // A thread past the last point still loads tiles and meets every barrier.
    const double z_re = j < width ? points[2 * (member * width + j)] : 1.0;
    const double z_im = j < width ? points[2 * (member * width + j) + 1] : 0.0;
    const double square_re = (z_re - z_im) * (z_re + z_im);
    const double square_im = 2.0 * z_re * z_im;
    double re[4] = {0.0, 0.0, 0.0, 0.0};
    double im[4] = {0.0, 0.0, 0.0, 0.0};

    for (long long start = 0; start < nodes; start += THREADS) {
        const int count = nodes - start < THREADS ? (int)(nodes - start) : THREADS;
        if (thread < count) {
            const double y = heights[start + thread];
            squares[thread] = y * y;
            for (int r = 0; r < 2; ++r) {
                const bool present = first_row + r < rows;
                const long long at = 2 * ((member * rows + first_row + r) * nodes + start + thread);
                parts[2 * r][thread] = present ? 2.0 * weights[at] : 0.0;
                parts[2 * r + 1][thread] = present ? 2.0 * y * weights[at + 1] : 0.0;
            }
        }
        __syncthreads();
        for (int k = lane; k < count; k += stride) {
            const double shifted = square_re + squares[k];
            const double reciprocal = 1.0 / (shifted * shifted + square_im * square_im);
            const double quotient = shifted * reciprocal;
            for (int p = 0; p < 4; ++p) {
                re[p] += parts[p][k] * quotient;
                im[p] += parts[p][k] * reciprocal;
            }
        }
        __syncthreads();
    }

    for (int r = 0; r < 2; ++r) {
        const double lead_im = -square_im * im[2 * r];
        parts[2 * r][thread] = z_re * re[2 * r] - z_im * lead_im + re[2 * r + 1];
        parts[2 * r + 1][thread] = z_re * lead_im + z_im * re[2 * r] - square_im * im[2 * r + 1];
    }
    __syncthreads();
    if (lane != 0 || j >= width) return;

    for (int r = 0; r < 2 && first_row + r < rows; ++r) {
        double sum_re = 0.0, sum_im = 0.0;
        for (int other = thread; other < THREADS; other += points_per_block) {
            sum_re += parts[2 * r][other];
            sum_im += parts[2 * r + 1][other];
        }
        const long long at = 2 * ((member * rows + first_row + r) * width + j);
        out[at] = sum_re;
        out[at + 1] = sum_im;
    }
}
