"""Buffers that vector instructions read fast."""

from .._typing import Array
from .jit import allocator, signed


@allocator
def aligned(buffer: Array) -> Array:
    """Drop the head of a buffer so that it starts on a cache line."""
    return buffer[(64 - signed(buffer.ctypes.data) % 64) % 64 // buffer.itemsize :]
