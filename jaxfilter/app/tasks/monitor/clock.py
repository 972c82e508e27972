"""The time of a stream whose stamps can be wrong."""

import math
from typing import NamedTuple

# So many lines in a row that are behind the clock, and in order, show that it is wrong.
_WITNESSES = 3


class Clock(NamedTuple):
    seconds: float | None = None  # the last row's time
    before: float = math.inf  # and that of the row before it
    behind: tuple[float, ...] = ()  # the lines refused since

    def at(self, seconds: float | None, repeats: int) -> tuple["Clock", float | None]:
        """The next clock, and the time elapsed, which is None for a line to refuse.

        A source may send up to `repeats` old lines again, and those are no sign of a wrong clock.
        """
        if seconds is None or self.seconds is None:
            return Clock(seconds), 1.0
        if seconds == self.seconds and self.behind:  # the last of those sent again
            return self._replace(behind=()), None
        if seconds >= self.seconds:
            return Clock(seconds, self.seconds), seconds - self.seconds
        if seconds > self.before:  # the last stamp was a stray one
            return Clock(seconds, self.before), seconds - self.before
        behind = (*self.behind, seconds) if self.behind[-1:] <= (seconds,) else (seconds,)
        behind = behind[-_WITNESSES:]
        pace = (seconds - behind[0]) / (_WITNESSES - 1)
        if len(behind) == _WITNESSES and self.seconds - seconds > repeats * pace > 0:
            return Clock(seconds), pace
        return self._replace(behind=behind), None
