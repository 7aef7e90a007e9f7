// ReducedMarch of reduced.py. A block takes `lanes` scenarios through some of their edges.
//
// A team of threads has one for each of those scenarios, and the teams share out the columns. In a
// large batch a team is a warp, which reads one entry of a table at a time, as a broadcast. `work`
// (2 inputs + PROBES, scenarios) holds y, and below it the result of a step.

#define PROBES 6
#define COLUMNS 8

struct Table {
    const double *entries, *lost;
    const long long* counts;
    int rows, columns, degrees;
    double u, excess;

    // The columns from `first` on. Rows come by ascending degree, so T_k needs no storage.
    __device__ void apply(int first, const double* y, long long stride, double* sums) const
    {
        const double* column[COLUMNS];
#pragma unroll
        for (int c = 0; c < COLUMNS; ++c) {
            column[c] = entries + (long long)min(first + c, columns - 1) * rows;
            sums[c] = 0.0;
        }
        double polynomial = 1.0, before = u;
        for (int row = 0, degree = 0; degree < degrees; ++degree) {
            for (int i = 0; i < counts[degree]; ++i, ++row) {
                const double product = polynomial * y[i * stride];
#pragma unroll
                for (int c = 0; c < COLUMNS; ++c) sums[c] += product * column[c][row];
            }
            const double next = 2.0 * u * polynomial - before;
            before = polynomial;
            polynomial = next;
        }
    }
    __device__ double missing(const double* y, long long stride, int inputs) const
    {
        double squares = excess * excess;
        for (int i = 0; i < inputs; ++i) squares += lost[i] * y[i * stride] * y[i * stride];
        return squares;
    }
};

extern "C" __global__ void reduced(
    const long long* layout, const long long* choices, const long long* first_readings,
    const long long* readings, const long long* counts, const double* entries, const double* lost,
    const double* spans, const double* factors, const double* common_rates, const double* rates,
    const double* starts, double* outputs, double* dropped, double* work,
    long long count, long long steps, long long inputs, long long width, long long rank,
    long long choice_rows, long long start_rows, long long commons, long long lanes,
    long long first_edge, long long stop_edge, long long first_block)
{
    const long long scenario = (first_block + blockIdx.x) * lanes + threadIdx.x % lanes;
    const int team = threadIdx.x / lanes, teams = THREADS / lanes;
    const bool is_real = scenario < count;
    double *y = work + scenario, *later = y + inputs * count;
    double sums[COLUMNS];

    for (int i = team; is_real && first_edge == 0 && i < inputs; i += teams)
        y[i * count] = i == 0 ? 1.0 : i <= rank ? starts[scenario % start_rows * rank + i - 1] : 0.0;
    __syncthreads();

    for (long long edge = first_edge; edge < stop_edge; ++edge) {
        const double rate = is_real ? rates[scenario * steps + min(edge, steps - 1)] : 0.0;
        int version = 0;
        for (int place = 0; place < commons; ++place)
            if (common_rates[place] == rate) version = place + 1;
        const auto table_of = [&](long long number) -> Table {
            const long long n = number * (1 + commons) + version;
            const long long* own = layout + 5 * n;
            const double given = (rate - spans[2 * n]) * spans[2 * n + 1];
            const double u = fmin(fmax(given, -1.0), 1.0);
            const int rows = own[2], columns = own[3], degrees = own[4];
            const double *own_entries = entries + own[0], *own_lost = lost + n * inputs;
            return {own_entries, own_lost, counts + own[1], rows, columns, degrees, u, given - u};
        };
        double squares = 0.0;

        for (long long n = first_readings[edge]; n < first_readings[edge + 1]; ++n) {
            const Table table = table_of(readings[3 * n]);
            const double factor = readings[3 * n + 2] ? factors[n] * rate : factors[n];
            double* output = outputs + scenario * width + readings[3 * n + 1];
            for (int first = team * COLUMNS; is_real && first < table.columns; first += teams * COLUMNS) {
                table.apply(first, y, count, sums);
#pragma unroll
                for (int c = 0; c < COLUMNS; ++c)
                    if (first + c < table.columns) output[first + c] += factor * sums[c];
            }
            if (is_real && team == 0) squares += table.missing(y, count, inputs);
            __syncthreads();  // another team may add to the same output next
        }

        const bool has_step = is_real && edge < steps;
        const long long choice = has_step ? choices[scenario % choice_rows * steps + edge] : -1;
        const Table table = table_of(max(choice, 0LL));
        if (choice >= 0) {
            for (int first = team * COLUMNS; first < table.columns; first += teams * COLUMNS) {
                table.apply(first, y, count, sums);
#pragma unroll
                for (int c = 0; c < COLUMNS; ++c) {
                    if (first + c < PROBES) squares += sums[c] * sums[c];
                    else if (first + c < table.columns) later[(first + c) * count] = sums[c];
                }
            }
            if (team == 0) squares += table.missing(y, count, inputs);
        }
        __syncthreads();

        for (int i = 1 + team; choice >= 0 && i < inputs; i += teams)
            y[i * count] = PROBES + i <= table.columns ? later[(PROBES + i - 1) * count] : 0.0;
        if (is_real && team == 0) {
            double* total = dropped + scenario * (steps + 1) + edge;
            *total = (edge ? total[-1] : 0.0) + sqrt(squares);
        }
        __syncthreads();
    }
}
