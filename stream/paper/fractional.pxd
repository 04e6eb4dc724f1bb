cimport cython

from .. cimport libm as math
from ..core.links cimport Part
from .page cimport Tile

@cython.final
cdef class Cohort(Part):
    cdef public Band band
    cdef public double scale
    cdef public Py_ssize_t count
    cdef public list[Tile] undrawn, _places

    cdef list[Tile] members(self)
    cdef add(self, Tile tile)
    cdef remove(self, Tile tile)
    cdef list[Tile] disband(self)

@cython.final
cdef class Band(Part):
    cdef public int rank
    cdef public Py_ssize_t count
    cdef public double level, growth
    cdef public Cohort fresh
    cdef public list[Cohort] cohorts

    cdef resum(self)

cpdef double gain_by(list[double] sizes, list[double] speeds, double time) except? -1
@cython.locals(size=double, speed=double)
cpdef double time_to_gain(list[double] sizes, list[double] speeds, double goal, double latest) except? -1

@cython.final
cdef class Fractional(Part):
    cdef public double limit, delta, top, cost, _overshoot
    cdef public list[Band] bands
    cdef public Py_ssize_t _live
    cdef public dict[object, Band] _band_of

    @cython.locals(cohort=Cohort)
    cpdef double value(self, Tile tile) except? -1
    cpdef double mass(self) except? -1
    @cython.locals(cohort=Cohort)
    cpdef list[Tile] live(self)
    @cython.locals(band=Band)
    cpdef reset(self, Tile tile)
    @cython.locals(cohort=Cohort)
    cpdef remove(self, Tile tile)
    @cython.locals(band=Band)
    cpdef list[Tile] enforce(self, Tile excluded)
    cdef _add(self, Tile tile, Cohort cohort, double x)
    cdef _put_back(self, Tile tile, Band band, double x)
    @cython.locals(ripe=Band, surplus=double)
    cdef list[Tile] _raise(self)
    cdef list[Tile] _expire(self, Cohort cohort)
    @cython.locals(bands=list[Band], band=Band, ripe=Band, speed=double, time=double)
    cdef Band _advance(self, double goal)
