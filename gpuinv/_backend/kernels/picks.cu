// picked_products of picks.py. A warp makes one product, so that its reads lie side by side.

#define WARP 32

extern "C" __global__ void picks(
    const double* left, const double* right, const long long* rows, const long long* columns,
    double* out, long long count, long long size, long long first_block)
{
    __shared__ double parts[THREADS];

    const long long at = ((first_block + blockIdx.x) * THREADS + threadIdx.x) / WARP;
    const int lane = threadIdx.x % WARP;
    double total = 0.0;
    for (long long k = lane; at < count && k < size; k += WARP)
        total += left[rows[at] * size + k] * right[columns[at] * size + k];
    parts[threadIdx.x] = total;
    __syncthreads();
    if (lane != 0 || at >= count) return;
    for (int other = 1; other < WARP; ++other) total += parts[threadIdx.x + other];
    out[at] = total;
}
