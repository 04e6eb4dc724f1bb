cimport cython

from ..core.heaps cimport Heap
from .eager cimport Eager, Held

cdef class Gdsf(Eager):
    cdef public Heap _heap
    cdef public double _level
    cdef public long long _turn

    cdef _rank(self, Held held, double weight, bint new)
    @cython.locals(held=Held)
    cdef Held _victim(self)
    cdef _remove(self, Held held)
