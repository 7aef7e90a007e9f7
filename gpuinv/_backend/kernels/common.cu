// What the kernels share. It is put in front of each; there are no includes, as NVRTC has no libc.
// A long job takes several launches, so every kernel numbers its blocks from `first_block`.

#define THREADS 128

struct __align__(16) Complex { double re, im; };

__device__ inline Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
__device__ inline Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
__device__ inline Complex operator+(Complex a, double b) { return {a.re + b, a.im}; }
__device__ inline Complex operator*(double a, Complex b) { return {a * b.re, a * b.im}; }
__device__ inline Complex operator*(Complex a, Complex b)
{
    return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
__device__ inline double size_of(Complex a) { return fabs(a.re) + fabs(a.im); }
__device__ inline Complex operator/(Complex a, Complex b)
{
    const double scale = 1.0 / size_of(b);  // so that the square cannot overflow
    const Complex unit = {b.re * scale, -b.im * scale};
    return (scale / (unit.re * unit.re + unit.im * unit.im)) * (a * unit);
}

// The running sums of one row of weights in the Cauchy sum of cauchy.py.
struct Sum {
    double re0, im0, re1, im1;

    // `term` is Re(z^2 + y^2) / |z^2 + y^2|^2, and 1 / |z^2 + y^2|^2.
    __device__ void add(Complex weight, double y, Complex term)
    {
        re0 += weight.re * term.re;
        im0 += weight.re * term.im;
        re1 += y * weight.im * term.re;
        im1 += y * weight.im * term.im;
    }
    __device__ Complex total(Complex z, Complex square) const
    {
        return 2.0 * (z * Complex{re0, -square.im * im0} + Complex{re1, -square.im * im1});
    }
};

__device__ inline Complex square_of(Complex z)
{
    return {(z.re - z.im) * (z.re + z.im), 2.0 * z.re * z.im};
}

__device__ inline Complex term_of(Complex square, double y)
{
    const double shifted = square.re + y * y;
    const double reciprocal = 1.0 / (shifted * shifted + square.im * square.im);
    return {shifted * reciprocal, reciprocal};
}

// The inversion in time of Stretches.evolve, at one node s: three Cauchy sums over the nodes xi.
struct Evolving {
    Complex z, square, tail;
    Sum kept, fed, drained;

    // `kind` holds the stretch's length, shift, rate and speed, and `contour` is Re xi.
    __device__ Evolving(const double* kind, double contour, Complex s, Complex hc)
        : tail(hc), kept(), fed(), drained()
    {
        const Complex phi = s * (-kind[2] * hc + kind[3]);
        z = -kind[0] * (phi + -kind[1]) + contour;
        square = square_of(z);
    }
    // The weight of one node xi at the height y, that over xi, and that times B.
    __device__ void add(double y, Complex weight, Complex feeding, Complex draining)
    {
        const Complex term = term_of(square, y);
        kept.add(weight, y, term);
        fed.add(feeding, y, term);
        drained.add(draining, y, term);
    }
    // `weight` is that of the node s, and `source` the rate of arrivals times their factor.
    __device__ Complex later(Complex state, double weight, double source) const
    {
        const Complex added = source * (tail * fed.total(z, square)) - drained.total(z, square);
        return state * kept.total(z, square) + weight * added;
    }
};

// 1 / xi at one node of the contour, for a stretch of the given `kind`.
__device__ inline Complex over_xi(const double* kind, Complex node)
{
    return Complex{kind[0], 0.0} / (node + kind[1] * kind[0]);
}

// Carrier.continued in stretches.py. `constants` holds the line's abscissa, longest length and pole.
__device__ inline Complex continued(
    const Complex* weighted, const Complex* known, const double* heights, int nodes,
    const double* constants, Complex point)
{
    const Complex z = constants[1] * (point + -constants[0]), square = square_of(z);
    Sum own = {}, unit = {};
    for (int n = 0; n < nodes; ++n) {
        const Complex term = term_of(square, heights[n]);
        own.add(weighted[n], heights[n], term);
        unit.add(known[n], heights[n], term);
    }
    return own.total(z, square) / (unit.total(z, square) * (point + constants[2]));
}
