cimport cython

from .. cimport libm as math
from ..core.heaps cimport Item
from ..core.links cimport Part, Ring, flag
from ..core.table cimport Record
from ..model cimport Request
from .kinds cimport Kinds
from .readers cimport Reader, Series
from .reuse cimport Kind, bucket

cdef long long _FOR_EVER
cdef long long[100] _OLDEST, _YOUNGEST

@cython.final
cdef class Soft(Part):
    cdef public dict[object, Request] waiting
    cdef public double penalties, paid
    cdef public long long paid_at

cdef class Entry(Record):
    cdef public Queue home
    cdef public long long tick, size, displaced_by
    cdef public double weight, due
    cdef public int score, listed
    cdef public flag held, must_load, sampled
    cdef public Soft soft
    cdef public Series series
    cdef public Reader claimant
    cdef public object index

    cdef begin(self, key)
    cdef wipe(self)
    cdef bint awaited(self) except -1
    cdef leave_census(self)
    cdef release(self)

@cython.final
cdef class Queue(Item):
    cdef public Ring keys
    cdef public Kind kind
    cdef public Shelf shelf
    cdef public Queue elders
    cdef public double value, newcomer
    cdef public long long earliest, latest
    cdef public bint aging, young_end

    @cython.locals(entry=object)
    cdef Entry last(self)
    @cython.locals(oldest=Entry, youngest=Entry)
    cdef double rate(self, long long tick) except? -1
    @cython.locals(entry=Entry, target=Queue)
    cdef Queue retire(self, long long tick)

@cython.final
cdef class Shelf(Part):
    cdef public double value
    cdef public Kinds kinds
    cdef public list[Queue] queues

    cdef Queue queue(self, int number)
