// largest_fronts of fronts.py. A thread follows one scenario.

#define LEAST_PACE 1e-100

extern "C" __global__ void fronts(
    const double* rates, const double* intervals, const double* constants, double* out,
    long long count, long long steps, long long first_block)
{
    const long long scenario = (first_block + blockIdx.x) * THREADS + threadIdx.x;
    if (scenario >= count) return;
    const double least_variance = constants[2], deviations = constants[3];
    double front = constants[0], variance = constants[1], position = 0.0, motion = 0.0, extent = 0.0;
    for (long long step = 0; step < steps; ++step) {
        const double* own = intervals + 4 * step;
        const double length = own[0], rate = rates[scenario * steps + step];
        const double drift = own[2] * rate - own[1], growth = own[3] * rate;
        const double pace = fabs(drift) + LEAST_PACE;
        const double moving = drift < 0 ? fmin(length, 2 * front / pace) : length;
        const double before = sqrt(variance + least_variance);
        const double after = sqrt(variance + least_variance + growth * moving);
        position = fmax(position, fmax(front / before, (front + drift * moving) / after));
        motion = fmax(motion, pace * moving / after);
        const double later = fmax(front + drift * length, 0.0);
        variance += growth * length;
        extent = fmax(extent, fmax(front, later) + deviations * sqrt(variance));
        front = later;
        if (later <= 0) variance = 0.0;
    }
    out[scenario] = position;
    out[count + scenario] = motion;
    out[2 * count + scenario] = extent;
}
