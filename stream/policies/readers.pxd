cimport cython

from .. cimport libm as math
from ..core.heaps cimport Heap, Item
from ..core.links cimport Link, Part, Ring

# Indexes stay objects, since the difference of two can overflow 64 bits.

cdef long long _SETTLED, _NEAREST, _MEMORY
cdef double _UNEVEN, _JUMP, _DISCOUNT

@cython.final
cdef class Pace(Part):
    cdef public double mean, square, patience
    cdef public int steps

    cdef add(self, double gap, int memory)

@cython.final
cdef class Stride(Part):
    cdef public double mean, rival

    cdef bint is_step(self, double distance) except -1
    cdef double steps(self, double distance) except? -1

@cython.final
cdef class Track(Part):
    cdef public list indexes
    cdef public list[Reader] readers

    @cython.locals(at=Py_ssize_t)
    cdef add(self, Reader reader)
    @cython.locals(at=Py_ssize_t)
    cdef remove(self, Reader reader)
    @cython.locals(at=Py_ssize_t)
    cdef Reader behind(self, index)

@cython.final
cdef class Series(Link):
    cdef public object name, origin
    cdef public Pace pace
    cdef public Stride stride
    cdef public Track active, lapsed
    cdef public double starts
    cdef public long long counted
    cdef public int votes

@cython.final
cdef class Reader(Item):
    cdef public Series series
    cdef public object index
    cdef public long long born, tick, steps
    cdef public dict claims

@cython.final
cdef class Readers(Part):
    cdef public Py_ssize_t limit, _lapsed_count
    cdef public double next_lapse, _stride
    cdef public dict[object, Series] _series
    cdef public Ring _by_use, _lapsed
    cdef public Heap _active
    cdef public Pace _pace
    cdef public double[3] _reached, _went_on

    @cython.locals(series=Series, unused=Series, reader=Reader)
    cdef Reader see(self, name, index, long long tick)
    @cython.locals(reader=Reader)
    cdef list lapse(self, long long tick)
    @cython.locals(at=Py_ssize_t, reader=Reader, behind=Py_ssize_t, stage=cython.longlong)
    cdef tuple approach(self, Series series, index, double slack)
    @cython.locals(lead=double)
    cdef double forecast(self, Reader reader, long long tick) except? -1
    cdef _watch(self, Reader reader)
    cdef _set_aside(self, Reader reader)
    cdef _take_off_lapsed(self, Reader reader)
    cdef _step(self, Reader reader, index, long long tick)
    cdef double _starts(self, Series series, long long tick) except? -1
    cdef double _chance(self, long long stage) except? -1
