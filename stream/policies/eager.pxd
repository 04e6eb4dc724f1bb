cimport cython

from ..core.plan cimport Plan
from ..core.table cimport Record
from ..model cimport Request

@cython.final
cdef class Held(Record):
    cdef public long long count, room
    cdef public object rank

cdef class Eager(Plan):
    cdef public bint _in_bytes
    cdef public long long _free

    cdef _rank(self, Held held, double weight, bint new)
    cdef Held _victim(self)
    cdef _remove(self, Held held)
    @cython.locals(request=Request)
    cpdef list run(self, requests)
    @cython.locals(held=Held)
    cpdef bint take(self, Record record, Request request) except -1
    cdef load(self, Held held, Request request, long long count)
    cpdef list[Record] held(self)
    cpdef Record shed(self)
    cpdef forget(self, key)
    @cython.locals(held=Held)
    cpdef resize(self, key, long long size, double weight)
    cdef _make_room(self, long long room)
    cdef _let_go(self, Held held)
