"""Compiled code, and the only folder that imports numba.

`jit.py` has the decorators and the rules for writing a kernel, and `simd.py` has the vector operations. The subfolders
hold the kernels by the subject that they serve.
"""
