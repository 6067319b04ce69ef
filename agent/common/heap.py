"""Keeps glibc from holding on to memory. With any other C library this does nothing."""

import ctypes
from contextlib import suppress

M_ARENA_MAX = -8

_libc = ctypes.CDLL(None)


def share_one_arena() -> None:
    """Make all threads share one malloc arena. Call it before any thread starts."""
    with suppress(AttributeError):
        _libc.mallopt(M_ARENA_MAX, 1)


def release_free_memory() -> None:
    with suppress(AttributeError):
        _libc.malloc_trim(0)
