cimport cython

from .. cimport libm as math
from ..core.links cimport Part
from .cover cimport Cover
from .page cimport Page

@cython.final
cdef class Nets(Part):
    cdef public Cover first, second
    cdef public long long _k, _first_start, _second_start, _lined_up, _most_boundaries
    cdef public list[Page] _pages, _noted
    cdef public object _boundaries, _unhit, _second_queue
    cdef public double _all_unhit_from
    cdef public set _second_pages

    cdef note_boundary(self, Page page, long long step)
    cdef note_star(self, Page page)
    cdef start_over(self)
    cdef list[Page] enforce(self, Page page, long long start)
    cdef bint needs(self, Page page) except -1
    @cython.locals(step=cython.longlong, page=Page)
    cdef list[Page] _first_net(self, Page excluded, long long start)
    cdef list[Page] _second_net(self, long long start)
    @cython.locals(noted=list[Page])
    cdef _line_up(self)
