"""The inner loops, which numba compiles.

They use fast-math, so the order of the loops, of the loads and stores, and of the operations in an expression decides
both their speed and the last bits of their results. That is also why some functions here are long.
"""
