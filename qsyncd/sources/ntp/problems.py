"""Which problem to report for a source that goes from one failing address to the next."""

from qsyncd.address import Address

NO_REPLY = "no reply; check the address, and that no firewall drops NTP"

_REMEMBERED = 64  # as many addresses as a name is allowed


class Problems:
    """Each change of the report is logged, so it does not cycle with addresses that fail differently."""

    def __init__(self) -> None:
        self._latest: dict[Address | None, str] = {}

    @property
    def any_silent(self) -> bool:
        """Whether some address last failed with no reply and no error, which a late network would explain."""
        return any(problem.startswith(NO_REPLY) for problem in self._latest.values())

    def clear(self) -> None:
        self._latest.clear()

    def report(self, server: Address | None, problem: str, reported: str) -> str:
        """`problem` if it is new, and otherwise `reported` as long as that is true of some address."""
        known = problem in self._latest.values()
        self._latest[server] = problem
        if len(self._latest) > _REMEMBERED:
            del self._latest[next(iter(self._latest))]
        return reported if known and reported in self._latest.values() else problem
