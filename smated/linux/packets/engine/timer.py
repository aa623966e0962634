"""Sets a timerfd, which Python can do by itself only from 3.13."""

import ctypes

TFD_TIMER_ABSTIME = 1
_SETTING = ctypes.c_long * 4  # the interval, then the time, each in seconds and nanoseconds
_LIBC = ctypes.CDLL(None)


def set_timer(descriptor: int, seconds: int, nanoseconds: int) -> None:
    _LIBC.timerfd_settime(descriptor, TFD_TIMER_ABSTIME, _SETTING(0, 0, seconds, nanoseconds), None)
