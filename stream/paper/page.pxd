cimport cython

from .. cimport libm as math
from ..core.agenda cimport Event
from ..core.heaps cimport Item
from ..core.links cimport Part, flag
from ..core.table cimport Record
from ..model cimport Request
from .delay cimport Ladder

cdef int _LOWEST, _HIGHEST, _RIGHT, _FIRST_NET
cdef Page _NO_PAGE

cpdef int rank_of(double weight) noexcept

cdef class Tile(Part):
    cdef public Page page
    cdef public object cohort
    cdef public Py_ssize_t place
    cdef public int opened_rank
    cdef public flag kept, doomed, unheard

    cdef begin(self, Page page)
    cdef bint matters(self) except -1

@cython.final
cdef class Page(Tile):
    cdef public Record record
    cdef public double price, tile_sum
    cdef public long long star, boundary, ended, queued, unhit_from
    cdef public Tile first_net, second_net
    cdef public Window first
    cdef public object backlog
    cdef public Py_ssize_t windows
    cdef public int rank
    cdef public flag flagged, cached, filed, noted

    cdef describe(self, Record record, double price)
    cpdef Tile tile(self, int cover)
    cdef dissolve(self)

@cython.locals(page=Page)
cpdef Page new_page(Record record, double price)
@cython.locals(tile=Tile)
cdef Tile _new_tile(Page page)

@cython.final
cdef class Window(Event):
    cdef public Page page
    cdef public long long start
    cdef public Claim claim
    cdef public bint shelved

@cython.final
cdef class Claim(Item):
    cdef public double penalty
    cdef public Request request
    cdef public Ladder ladder
    cdef public Window window
    cdef public long long round, doubted_at
    cdef public bint doubtful
