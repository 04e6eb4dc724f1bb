# What compiled modules call where their source says `math.exp`: the C functions behind Python's own.
# A module's .pxd asks for this with `from .. cimport libm as math`.

from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy

cdef extern from "<math.h>" nogil:
    const double inf "((double) INFINITY)"
    double exp(double)
    double expm1(double)
    double ldexp(double, int)
    double log(double)
    double log1p(double)
    double log2(double)
    double nextafter(double, double)
    double pow(double, double)
    double sqrt(double)
    double _floor "floor"(double)
    double _frexp "frexp"(double, int*)

cdef inline int64_t floor(double x) except? -1:
    if not -9e18 < x < 9e18:
        raise OverflowError("cannot convert float to a 64-bit integer")
    return <int64_t> _floor(x)

cdef inline (double, int) frexp(double x) noexcept:
    cdef int exponent = 0
    cdef double fraction
    cdef uint64_t bits = 0
    memcpy(&bits, &x, 8)
    if 0 < bits >> 52 < 2047:  # A normal number above 0 has the answer in its bits, which saves a call.
        exponent = <int> (bits >> 52) - 1022
        bits -= <uint64_t> exponent << 52
        memcpy(&fraction, &bits, 8)
    else:
        fraction = _frexp(x, &exponent)
    return fraction, exponent
