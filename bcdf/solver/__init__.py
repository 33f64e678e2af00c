"""Block coordinate descent over a pool of cuts. The only package that imports HiGHS."""
