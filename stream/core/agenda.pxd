cimport cython

from .. cimport libm as math
from . cimport cpuapi as prefetch
from .links cimport Part

cdef Py_ssize_t _OPEN_RUNS, _MOST_SPENT

cdef class Event(Part):
    cdef public double time
    cdef public long long turn
    cdef public Event child, sibling

    cdef bint precedes(self, Event other) except -1

@cython.final
cdef class Agenda(Part):
    cdef public Py_ssize_t count, _spent_count
    cdef public double due
    cdef public type _kind
    cdef public Event _first, _spent
    cdef public list[Event] _ends

    cdef blank(self)
    cdef recycle(self, Event event)
    cdef push(self, Event event)
    @cython.locals(first=Event)
    cdef Event pop(self)
    @cython.locals(event=Event)
    cdef list events(self)

cdef Event _join(Event one, Event other)
@cython.locals(pairs=Event, tree=Event, rest=Event)
cdef Event _join_all(Event first)
