"""Why a packet is not used."""


class RejectedError(Exception):
    """A packet cannot be used. `reason` is a metric label, and the message is for the operator."""

    def __init__(self, reason: str, problem: str = "") -> None:
        super().__init__(problem)
        self.reason = reason
