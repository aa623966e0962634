"""When a socket that many sites share is so full that the sites which fill it must lose datagrams.

A site that slows down for delay seldom fills half of the buffer, and never for long. One that does not slow
down would keep it there, and the wait would make every other site slow down. So a flood meets a lower mark.
"""

import math

HIGH_MARK, LOW_MARK = 1 / 2, 1 / 16  # of the buffer
FLOOD_SECONDS = 0.1  # longer than it takes to catch up after a pause of our own
CALM_SECONDS = 1.0


class Crowding:
    def __init__(self) -> None:
        self._began = self._last = -math.inf

    def judge(self, fill: float, now: float) -> bool:
        calm = now - self._last > CALM_SECONDS
        flooded = not calm and self._last - self._began > FLOOD_SECONDS
        if fill <= (LOW_MARK if flooded else HIGH_MARK):
            return False
        if calm:
            self._began = now
        self._last = now
        return True
