"""Complex functions that keep their digits near 0, where NumPy's and CuPy's lose them."""

from .._base.types import HUGE, Array
from .device import device_of


def compose(real: Array, imag: Array) -> Array:
    device = device_of(real)
    if device.is_host:
        joined = real.astype(complex)
        joined.imag = imag
        return joined
    xp = device.xp
    return xp.astype(real, xp.complex128) + 1j * xp.astype(imag, xp.complex128)


def as_real(z: Array) -> Array:
    """A complex array as a real one, with the two parts of each entry side by side."""
    xp = device_of(z).xp
    if device_of(z).has_views:
        return xp.ascontiguousarray(z).view(float)
    return xp.reshape(xp.stack([xp.real(z), xp.imag(z)], axis=-1), (*z.shape[:-1], -1))


def as_complex(pairs: Array) -> Array:
    """The inverse of `as_real`."""
    if device_of(pairs).has_views:
        return device_of(pairs).xp.ascontiguousarray(pairs).view(complex)
    return compose(pairs[..., ::2], pairs[..., 1::2])


def log1p(z: Array) -> Array:
    """log(1 + z) = log1p(x (2 + x) + y^2) / 2 + i atan2(y, 1 + x)."""
    xp = device_of(z).xp
    x, y = xp.real(z), xp.imag(z)
    excess = x * (2 + x) + y * y
    # Near z = -1 the excess cancels, and far out it overflows.
    plain = (excess < -0.5) | (excess > HUGE)
    modulus = 0.5 * xp.log1p(excess)
    if not device_of(z).is_host or plain.any():
        modulus = xp.where(plain, xp.log(xp.abs(1 + z)), modulus)
    return compose(modulus, xp.atan2(y, 1 + x))


def expm1(z: Array) -> Array:
    """exp(z) - 1 = expm1(x) - 2 exp(x) sin^2(y / 2) + 2 i exp(x) sin(y / 2) cos(y / 2)."""
    xp = device_of(z).xp
    x, half = xp.real(z), 0.5 * xp.imag(z)
    sine = xp.sin(half)
    chord = 2 * xp.exp(x) * sine
    return compose(xp.expm1(x) - chord * sine, chord * xp.cos(half))


def over(numerator: Array, z: Array, limit: Array | float) -> Array:
    """numerator / z, and `limit` where z is 0."""
    xp = device_of(z).xp
    at_zero = z == 0
    if device_of(z).is_host and not at_zero.any():
        return numerator / z
    return xp.where(at_zero, xp.zeros_like(z) + limit, numerator / xp.where(at_zero, z + 1, z))


def mean_decay(z: Array) -> Array:
    """(1 - exp(-z)) / z, the mean of exp(-z u) over 0 < u < 1."""
    return over(-expm1(-z), z, 1.0)


def powers(z: Array, count: int) -> Array:
    """1, z, z^2, ... along a new last axis."""
    xp = device_of(z).xp
    table = xp.stack([xp.ones_like(z), z], axis=-1)
    while table.shape[-1] < count:
        table = xp.concat([table, table * (table[..., -1:] * z[..., None])], axis=-1)
    return table[..., :count]
