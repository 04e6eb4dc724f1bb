cimport cython

from .. cimport libm as math
from ..core.links cimport Part
from ..model cimport Delay, microseconds

cdef double _MICROSECOND, _NEVER

@cython.final
cdef class Ladder(Part):
    cdef public double deadline, charged, _time, _penalty, _end, _level, _next
    cdef public bint finished
    cdef public Delay _delay

    cpdef double climb(self) except? -1
    cdef double _moment(self, double cost) except? -1
