from ..core.links cimport Part
from .fractional cimport Fractional
from .page cimport Page

cdef class Cover(Part):
    cdef public int number
    cdef public long long limit, kept
    cdef public double cost
    cdef public Fractional _fractional
    cdef public object _random

    cpdef reset(self, Page page)
    cpdef remove(self, Page page)
    cpdef Page buy(self, Page excluded)
    cpdef list[Page] settle(self, Page excluded)
    cpdef Fractional fractional(self)
