cimport cython

from .. cimport libm as math
from ..core.links cimport Part

# C arrays have no bounds checks. These are indexed only by `bucket` and by loops over _BUCKETS or a span.
cdef int _BUCKETS, _SPAN
cdef double _TRUST, _FORECAST_TRUST
cdef double[100] _ENDS

cpdef int bucket(long long age) noexcept

@cython.final
cdef class Span:
    cdef public int first, count, end, used
    cdef long long now
    cdef list[double] widths

    cdef list first_guess(self, long long held)

@cython.final
cdef class LifeTable:
    cdef int count
    cdef double[22] reuses, exposures

    cdef add(self, LifeTable other)
    @cython.locals(n=Py_ssize_t)
    cdef list chances(self, list[double] priors, double trust)
    @cython.locals(count=double, exposure=double)
    cdef double smoothed(self, int n, double prior, double trust) except? -1

@cython.final
cdef class Kind(Part):
    cdef public int number
    cdef public double wait, valley, returning
    cdef public double[100] reused, lost, density, chances, stays
    cdef public dict census

    cdef double age_at(self, double density) except? -1
    cdef double surplus(self, long long age, double weight, double rent) except? -1
    @cython.locals(in_sight=double[100], unseen=double[22], n=int, number=int, tick=cython.longlong, stands_for=cython.longlong)
    cdef LifeTable life_table(self, Span span)
    @cython.locals(ratio=double, peak=double, rise=double, n=int, number=int)
    cdef learn(self, Span span, LifeTable table, list[double] usual, double slack)
    @cython.locals(width=double, number=int)
    cdef learn_forecast(self, Span span, LifeTable table)
    cdef fade(self, Span span, double keep)
    cdef lift(self, Kind lower)
    @cython.locals(runs=int, run_hits=double[22], run_ticks=double[22], run_through=double[22])
    @cython.locals(hits=double, ticks=double, through=double, number=int)
    cdef _find_densities(self, Span span)
    @cython.locals(scale=double, number=int)
    cdef _extend(self, Span span)
