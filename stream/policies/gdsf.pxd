cimport cython

from ..core.heaps cimport Heap, Item
from .eager cimport Eager, Held

@cython.final
cdef class Rank(Item):
    cdef public Held held

cdef class Gdsf(Eager):
    cdef public Heap _heap
    cdef public double _level
    cdef public long long _turn

    @cython.locals(rank=Rank)
    cdef _rank(self, Held held, double weight, bint new)
    @cython.locals(rank=Rank)
    cdef Held _victim(self)
    cdef _remove(self, Held held)
