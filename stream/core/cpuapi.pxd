# What compiled modules call where their source says `prefetch.referents`.

cdef extern from *:
    """
    /* A record is up to four cache lines long, and most other objects are one or two. */
    static int duecache_fetch(PyObject *part, void *unused) {
    #if defined(__GNUC__)
        if (part != Py_None) {
            __builtin_prefetch((char *) part);
            __builtin_prefetch((char *) part + 64);
            __builtin_prefetch((char *) part + 128);
            __builtin_prefetch((char *) part + 192);
        }
    #endif
        return 0;
    }

    static inline void duecache_referents(PyObject *part) {
        if (PyType_IS_GC(Py_TYPE(part)))
            Py_TYPE(part)->tp_traverse(part, duecache_fetch, NULL);
    }
    """
    void referents "duecache_referents"(object part)
