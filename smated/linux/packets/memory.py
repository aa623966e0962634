"""Tunes the heap for the packet loop."""

import ctypes
from pathlib import Path

MADV_COLLAPSE = 25  # from <linux/mman.h>; a kernel before 6.1 refuses it, which does no harm
HUGE_PAGE_BYTES = 2 << 20
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # from <malloc.h>
LARGEST_BATCH_BYTES = 1 << 20
SPARE_BYTES = 8 * LARGEST_BATCH_BYTES


def keep_freed_memory() -> None:
    """Or glibc returns each batch's buffers to the kernel, and the next batch pays to fault them in."""
    if tune := getattr(ctypes.CDLL(None), "mallopt", None):
        tune(M_TRIM_THRESHOLD, SPARE_BYTES)
        tune(M_MMAP_THRESHOLD, LARGEST_BATCH_BYTES)


def gather_heap() -> None:
    """Put it on huge pages.

    A lone packet finds the processor cold, and Python's objects are strewn over many pages. Fewer misses in
    the TLB shorten its way through the daemon by about a tenth.
    """
    advise, maps = ctypes.CDLL(None).madvise, Path("/proc/self/maps")
    for line in maps.read_bytes().splitlines() if maps.exists() else ():
        span, access, _, _, _, *name = line.split()
        if access == b"rw-p" and name in ([], [b"[heap]"]):
            start, end = (int(address, 16) for address in span.split(b"-"))
            for page in range(start + -start % HUGE_PAGE_BYTES, end - HUGE_PAGE_BYTES + 1, HUGE_PAGE_BYTES):
                advise(ctypes.c_void_p(page), ctypes.c_size_t(HUGE_PAGE_BYTES), MADV_COLLAPSE)
