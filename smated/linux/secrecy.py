"""Keeps the keys in this process's memory."""

import ctypes

PR_SET_DUMPABLE = 4  # from <linux/prctl.h>


def forbid_core_dumps() -> None:
    """A limit of 0 on their size does not hold where they are piped to a program (core(5)).

    This also keeps other processes of the same user from reading the memory.
    """
    ctypes.CDLL(None).prctl(PR_SET_DUMPABLE, *map(ctypes.c_ulong, (0, 0, 0, 0)))
