cimport cython

from .. cimport libm as math
from ..core.heaps cimport Heap
from ..core.links cimport Part, Ring
from .page cimport Claim, Page, Window
from .shelves cimport Shelves

@cython.final
cdef class Backlog(Part):
    cdef public Py_ssize_t claims
    cdef public list fresh_delays
    cdef public Page _page
    cdef public Shelves _shelves
    cdef public long long _round
    cdef public Ring _delayed
    cdef public list[Window] _sure
    cdef public Window _closer
    cdef public Heap _early
    cdef public double _total

    @cython.locals(early=bint)
    cdef add(self, Window window)
    cdef bint waits(self, Window window) except -1
    cdef bint passed_over(self, Claim claim) except -1
    cdef end(self, Window window)
    @cython.locals(claim=Claim)
    cdef double served(self, double now) except? -1
    cdef starred(self)
    cdef tile_closed(self)
    @cython.locals(last=Claim)
    cdef _count(self, Window window, Claim claim)
    cdef _discount(self, Claim claim)
    cdef double _share(self, Claim claim) except? -1
    cdef _stop_doubting(self, Claim claim)
    cdef _make_sure(self, Window window)
    cdef _stand_for_page(self, Window window)
