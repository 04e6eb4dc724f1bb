"""A cache of Python values, which fetches its misses in batches.

`Cache`, `CacheCollector`, `CacheStats` and `cached`, as docs/values.md describes them, are public, and are
imported from `duecache` itself. The modules below are not.
"""
