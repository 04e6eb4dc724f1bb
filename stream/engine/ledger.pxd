cdef class Summary:
    cdef public long long requests, served, dropped, failed, late, rejected, loads, evictions
    cdef public double load_cost, eviction_cost, penalty_cost, delay_cost
