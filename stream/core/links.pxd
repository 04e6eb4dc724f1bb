cdef extern from *:
    ctypedef bint flag "_Bool"  # one byte, for the classes that have an object for each key

cdef class Part:
    pass

cdef class Link(Part):
    cdef public Link older, younger

    cdef unlink(self)

cdef class Ring(Link):
    cdef append(self, Link member)
    cdef prepend(self, Link member)
    cdef Link oldest(self)
