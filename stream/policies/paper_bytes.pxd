cimport cython

from .. cimport libm as math
from ..core.heaps cimport Heap, Item
from ..core.links cimport Part, Ring
from ..core.plan cimport Plan
from ..core.table cimport Record
from ..model cimport Request
from .paper cimport Paper

cdef Py_ssize_t _SHORTEST_MEMORY
cdef double _FLUSH

@cython.final
cdef class Parcel(Item):
    cdef public Record record
    cdef public long long size
    cdef public double weight
    cdef public Lottery lottery
    cdef public dict waiters

@cython.final
cdef class Lottery(Part):
    cdef public Heap heap
    cdef public double _now
    cdef public object _random

    cdef add(self, Parcel parcel)
    @cython.locals(parcel=Parcel)
    cdef Parcel draw(self)
    @cython.locals(chance=double)
    cdef _set_alarm(self, Parcel parcel)

cdef class BytePlan(Plan):
    cdef public long long _limit, _free, _until_restart
    cdef public double _now, _k, _seen_keys, _seen_bytes
    cdef public Lottery _advised, _spare
    cdef public list[Ring] _by_size
    cdef public list[Record] _squeezed
    cdef public object _seed, _rounding
    cdef public Paper _chain
    cdef public dict _past_reports

    @cython.locals(parcel=Parcel)
    cpdef bint take(self, Record record, Request request) except -1
    @cython.locals(parcel=Parcel)
    cpdef step(self)
    cpdef Py_ssize_t windows(self) except -1
    @cython.locals(parcel=Parcel)
    cpdef list[Record] held(self)
    cpdef Record shed(self)
    cpdef forget(self, key)
    cpdef resize(self, key, long long size, double weight)
    @cython.locals(worth_a_load=bint)
    cdef _wait(self, Parcel parcel, Request request)
    cdef Ring _peers(self, Parcel parcel)
    cdef _load(self, Parcel parcel)
    @cython.locals(parcel=Parcel)
    cdef _pass_through(self, Ring peers, double budget)
    @cython.locals(request=Request)
    cdef _serve(self, Parcel parcel)
    cdef _drop(self, Parcel parcel, Request request)
    cdef Py_ssize_t _count(self) except -1
    @cython.locals(parcel=Parcel)
    cdef Parcel _held(self, key)
    cdef Parcel _draw(self)
    cdef double _make_room(self, long long size) except? -1
    cdef Parcel _evict(self, Parcel parcel)
    cdef _let_go(self, Parcel parcel)
    cdef _delete(self, Parcel parcel)
    cdef _tell_chain(self)
    cdef _observe(self, long long keys, long long size)
    @cython.locals(pages=object)
    cdef _restart(self, double k)
