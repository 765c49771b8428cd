"""The keys and cookies of one source, and how many cookies to ask for.

A cookie is in one place only: in memory, in the file that outlives the daemon, or spent. So none
is ever sent twice, however the daemon ends, and the file need not be written at each poll.
"""

from collections import deque
from collections.abc import Iterable
from dataclasses import replace

from qsyncd.measurement import SECOND_NS
from qsyncd.sources.nts.fields import MAX_COOKIES
from qsyncd.sources.nts.queries import Session

RESERVE = 3
"""Cookies saved in case of a crash: enough to lose two, and fewer than half of the jar."""

_SAVE_EVERY_NS = 3600 * SECOND_NS  # well within the day after which servers commonly change their keys
_SHRINK_AFTER = 2  # lost requests in a row; one is ordinary loss
_LONGEST_HOLD = 256  # replies; by then a path may well have changed


class CookieJar:
    def __init__(self, session: Session, made_raw_ns: int) -> None:
        self.session = session
        self.made_raw_ns = made_raw_ns
        """Age is counted on the oscillator, so that a wild step of the clock cannot void the keys."""
        self.cookies = deque(session.cookies, MAX_COOKIES)
        self._save_at_ns = 0

    def refill(self, cookies: Iterable[bytes]) -> None:
        for cookie in cookies:
            if cookie not in self.cookies:
                self.cookies.append(cookie)

    def spare(self, raw_ns: int) -> Session | None:
        """Give up a few recent cookies to be saved, if that is due and enough remain."""
        if raw_ns < self._save_at_ns or len(self.cookies) < 2 * RESERVE:
            return None
        if session := self.give_up(RESERVE):
            self._save_at_ns = raw_ns + _SAVE_EVERY_NS
        return session

    def give_up(self, count: int) -> Session | None:
        """Keys that rest on a provisional check must not outlive the daemon."""
        if not count or self.session.unconfirmed_ns:
            return None
        return replace(self.session, cookies=tuple(self.cookies.pop() for _ in range(count)))


class Refill:
    """How many extra cookies to ask for. Each makes the request longer, and some paths drop long NTP packets.

    So it is one at a time, unless losses drain the jar faster. A new length is only ever on trial: each time
    that one is lost, the next trial waits for twice as many replies.
    """

    def __init__(self) -> None:
        self._passed = self._asked = self._hold = 0
        self._next_hold = 1

    def forget(self) -> None:
        """The cookies ran out, or the path has changed, so no length is known to pass."""
        self._passed = self._asked = 0

    def spares(self, left: int, misses: int) -> int:
        """For the next request, with so many cookies `left` and so many requests in a row lost."""
        if self._asked > self._passed:
            self._hold, self._next_hold = self._next_hold, min(2 * self._next_hold, _LONGEST_HOLD)
        if misses >= _SHRINK_AFTER:
            most = 0
        elif misses or self._hold:
            most = self._passed
        else:
            most = max(1, self._passed * (2 if left < RESERVE else 1))
        self._asked = min(most, MAX_COOKIES - 1 - left)
        return self._asked

    def answered(self) -> None:
        if self._asked > self._passed:
            self._passed, self._next_hold = self._asked, 1
        self._hold = max(0, self._hold - 1)
