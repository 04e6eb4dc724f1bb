cimport cython

from .. cimport libm as math
from ..core.agenda cimport Agenda
from ..core.links cimport Part
from .cover cimport Cover
from .fractional cimport Fractional, gain_by, time_to_gain
from .page cimport Page

cdef double _TOLERANCE

@cython.final
cdef class Ledger(Part):
    cdef public list steps, _totals

@cython.final
cdef class Tiles(Part):
    cdef public object scales
    cdef public double growth, level

    cdef grow(self, double gain)

@cython.final
cdef class PenaltyLP(Part):
    cdef public Cover _right
    cdef public Agenda _windows
    cdef public Ledger _inside
    cdef public dict[object, Tiles] _tiles
    cdef public object _members
    cdef public double _delta

    cdef close_tile(self, Page page, long long step)
    @cython.locals(inside=double)
    cdef bint refuses(self, Page excluded, long long start, long long step, double penalty) except -1
    @cython.locals(lightest=int, rank=int, met=bint)
    cdef bint _raise(self, long long step, double inside, double goal, double budget) except -1
    cdef _dismiss(self, int rank, Fractional solver)
    cdef _open_tile(self, Page page, long long joined, int rank)
    cdef _drop_tile(self, Page page, int rank)
