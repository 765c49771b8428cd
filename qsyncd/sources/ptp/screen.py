"""Dropping what is not for a port with these settings, and learning from it why there may be no master."""

from qsyncd.config.ptp import PtpSettings
from qsyncd.sources.base import Received
from qsyncd.sources.ptp.diagnostics import Diagnostics, Symptom
from qsyncd.sources.ptp.messages import (
    ALTERNATE_MASTER,
    GPTP,
    PEER_DELAY,
    Announcement,
    DroppedError,
    Kind,
    Message,
    clock_text,
    is_version_1,
)
from qsyncd.sources.ptp.network import EVENT, TRANSPORTS

_MAX_STEPS = 255
"""IEEE 1588 disqualifies an Announce with so many steps removed."""
_NOT_A_GRANDMASTER = 255
"""In IEEE 802.1AS, the priority1 of a clock that has no time to give."""


class Screen:
    def __init__(self, settings: PtpSettings, diagnostics: Diagnostics) -> None:
        self._settings = settings
        self._note = diagnostics.note
        self._kinds = {Kind.SYNC, Kind.FOLLOW_UP, Kind.ANNOUNCE}
        self._kinds |= PEER_DELAY if settings.delay_mechanism == "p2p" else {Kind.DELAY_RESP}
        self._kinds |= {Kind.SIGNALING} if settings.unicast_masters else set()

    def message(self, event: Received) -> Message:
        """Raise DroppedError unless it is of use."""
        if is_version_1(event.data):
            self._note(Symptom.VERSION_1, event.raw_ns)
        message = Message.decode(event.data)
        self._check_network(event.raw_ns, message, event.channel)
        if message.kind in (Kind.DELAY_REQ, Kind.DELAY_RESP) and self._settings.delay_mechanism == "p2p":
            self._note(Symptom.END_TO_END, event.raw_ns)
        if message.kind is Kind.DELAY_REQ:
            raise DroppedError("other_client")
        if (
            message.kind not in self._kinds
            or message.kind.is_event != (event.channel == EVENT)
            or message.flags & ALTERNATE_MASTER
        ):
            raise DroppedError("unexpected")
        return message

    def refusal(self, raw_ns: int, sender: bytes, announcement: Announcement) -> str:
        """Why the sender of an Announce may not be followed, as a metric label."""
        settings = self._settings
        if settings.masters and clock_text(sender) not in settings.masters:
            self._note(Symptom.UNLISTED, raw_ns, clock_text(sender))
            return "unlisted"
        if announcement.steps_removed >= _MAX_STEPS:
            return "malformed"
        if announcement.steps_removed >= settings.max_steps_removed:
            self._note(Symptom.STEPS, raw_ns, announcement.steps_removed)
            return "steps_removed"
        if settings.major_sdo_id == GPTP and announcement.priority1 == _NOT_A_GRANDMASTER:
            self._note(Symptom.NO_GRANDMASTER, raw_ns)
            return "clock_class"
        if announcement.clock_class > settings.max_clock_class:
            self._note(Symptom.CLOCK_CLASS, raw_ns, announcement.clock_class)
            return "clock_class"
        return ""

    def _check_network(self, raw_ns: int, message: Message, channel: str) -> None:
        settings = self._settings
        transport = channel if channel in TRANSPORTS else settings.transport
        if transport == "l2" and message.profile == GPTP and settings.major_sdo_id != GPTP:
            self._note(Symptom.GPTP, raw_ns)
        if channel in TRANSPORTS:
            self._note(Symptom.LAYER_2 if channel == "l2" else Symptom.UDP, raw_ns, channel)
            raise DroppedError("transport")
        if message.profile != settings.major_sdo_id:
            self._note(Symptom.PROFILE, raw_ns, message.profile)
            raise DroppedError("profile")
        if message.kind in PEER_DELAY and settings.delay_mechanism == "e2e":
            self._note(Symptom.PEER_DELAY, raw_ns)
            raise DroppedError("peer_delay")
        if message.domain != settings.domain:
            if message.kind in (Kind.ANNOUNCE, Kind.PDELAY_REQ):
                self._note(Symptom.DOMAIN, raw_ns, message.domain)
            raise DroppedError("domain")
