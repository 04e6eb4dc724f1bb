cimport cython

from .. cimport libm as math
from ..core.links cimport Part

cdef Py_ssize_t _SHORTEST_ROUND

@cython.final
cdef class Bank(Part):
    cdef public double _balance, _least, _allowance, _deposits, _fresh_deposits, _dearest_payment
    cdef public double _last_round, _round, _dearest_step
    cdef public Py_ssize_t _steps

    cdef see(self, double amount)
    cdef bint settle(self, double earned, double paid, Py_ssize_t resident) except -1
    cdef switch(self)
    cdef deposit(self, double payment)
