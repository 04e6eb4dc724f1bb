cimport cython

from .. cimport libm as math
from ..core.heaps cimport Item
from ..core.links cimport Link, Part
from ..core.table cimport Record
from ..model cimport Request
from .delay cimport Ladder

cdef int _LOWEST, _HIGHEST

cpdef int rank_of(double weight) noexcept

@cython.final
cdef class Page(Part):
    cdef public Record record
    cdef public double price, tile_sum
    cdef public long long star, boundary, ended
    cdef public Boundary queued, unhit_from
    cdef public Tile right, first_net, second_net
    cdef public Window first
    cdef public object backlog
    cdef public Py_ssize_t windows
    cdef public int rank
    cdef public bint flagged, cached, filed

    @cython.locals(tile=Tile)
    cpdef Tile tile(self, int cover)

@cython.final
cdef class Tile(Link):
    cdef public Page page
    cdef public object cohort
    cdef public int rank
    cdef public bint kept, doomed, unheard

    cdef bint matters(self) except -1

@cython.final
cdef class Boundary(Link):
    cdef public Page page
    cdef public long long step

@cython.final
cdef class Window(Item):
    cdef public Page page
    cdef public long long start
    cdef public Claim claim

@cython.final
cdef class Claim(Item):
    cdef public double penalty
    cdef public Request request
    cdef public Ladder ladder
    cdef public Window window
    cdef public long long round, doubted_at
    cdef public bint doubtful
