"""Sets how much memory Python and glibc hold on to. Other C libraries are left alone."""

import ctypes
import gc
from contextlib import suppress
from types import FunctionType

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_ARENA_MAX = -1, -3, -8
REUSED_BYTES = 4 * 2**20
LONG_DOCSTRING = 120  # characters. A function might use a shorter text as a value too.
# numpy.ma, which numpy imports when it first needs it, fails without this function's docstring.
COPIED = "apply_over_axes"

_libc = ctypes.CDLL(None)


def share_one_arena() -> None:
    """Make all threads share one malloc arena. Call it before any thread starts."""
    with suppress(AttributeError):
        _libc.mallopt(M_ARENA_MAX, 1)


def reuse_freed_arrays() -> None:
    """Keep freed arrays' memory for the next, since the kernel is slow to hand it out again."""
    with suppress(AttributeError):
        _libc.mallopt(M_MMAP_THRESHOLD, REUSED_BYTES)
        _libc.mallopt(M_TRIM_THRESHOLD, 4 * REUSED_BYTES)


def release_free_memory() -> None:
    with suppress(AttributeError):
        _libc.malloc_trim(0)


def drop_docstrings() -> None:
    """Free the long docstrings of all that is imported, which take over 1 MiB, mostly numpy's.

    `python -OO` would do that too, but finds no compiled modules and so starts many times slower.
    """
    for each in gc.get_objects():
        if type(each) is dict:  # A module keeps its own here, and a wrapper that of its function.
            if _is_long(each.get("__doc__")) and each.get("__name__", COPIED) != COPIED:
                each["__doc__"] = None
        elif type(each) is FunctionType and _is_long(text := each.__doc__):
            constants = tuple(None if one is text else one for one in each.__code__.co_consts)
            each.__doc__, each.__code__ = None, each.__code__.replace(co_consts=constants)


def _is_long(docstring: object) -> bool:
    return isinstance(docstring, str) and len(docstring) > LONG_DOCSTRING
