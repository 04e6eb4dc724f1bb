cimport cython

cdef class Part:
    pass

cdef class Link(Part):
    cdef public Link older, younger

    @cython.final
    cdef unlink(self)

cdef class Ring(Link):
    @cython.final
    cdef append(self, Link member)
    @cython.final
    cdef prepend(self, Link member)
    @cython.final
    cdef Link oldest(self)
    @cython.final
    cdef list members(self)
