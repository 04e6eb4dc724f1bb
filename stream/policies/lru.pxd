cimport cython

from ..core.links cimport Ring
from .eager cimport Eager, Held

cdef class Lru(Eager):
    cdef public Ring _order

    cdef _rank(self, Held held, double weight, bint new)
    @cython.locals(held=Held)
    cdef Held _victim(self)
    cdef _remove(self, Held held)
