"""From a kernel to machine code: the options that XLA is given, and the cache on disk."""
