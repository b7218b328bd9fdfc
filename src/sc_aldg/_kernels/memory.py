"""Buffers that start on a cache line, so that no vector load has to read two lines."""

from .._typing import Array
from .jit import allocator, signed

_CACHE_LINE_BYTES = 64


@allocator
def aligned(buffer: Array) -> Array:
    """Return a flat buffer from its first cache line on. Allocate 64 bytes more than needed, to allow for the loss."""
    bytes_into_line = signed(buffer.ctypes.data) % _CACHE_LINE_BYTES
    bytes_to_skip = (_CACHE_LINE_BYTES - bytes_into_line) % _CACHE_LINE_BYTES
    return buffer[bytes_to_skip // buffer.itemsize :]
