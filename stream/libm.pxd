# What compiled modules call where their source says `math.exp`: the C functions behind Python's own.
# A module's .pxd asks for this with `from .. cimport libm as math`.

from libc.stdint cimport int64_t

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
    cdef double fraction = _frexp(x, &exponent)
    return fraction, exponent
