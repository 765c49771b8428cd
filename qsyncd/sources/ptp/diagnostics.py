"""Saying why a port has no time, from what else it has heard recently."""

from enum import Enum, auto

from qsyncd.config.ptp import PtpSettings
from qsyncd.measurement import SECOND_NS
from qsyncd.sources.ptp.messages import GPTP

_MEMORY_NS = 40 * SECOND_NS
"""Spans two Announce messages even 16 s apart, the default profile's longest interval."""
_BLIND = "; a master on layer 2 takes CAP_NET_RAW to detect (try `sudo qsyncd doctor`)"


class Symptom(Enum):
    """In the order of how much each explains."""

    CLOCK_CLASS = auto()
    NO_GRANDMASTER = auto()
    STEPS = auto()
    UNLISTED = auto()
    DOMAIN = auto()
    UDP = auto()
    GPTP = auto()
    LAYER_2 = auto()
    PROFILE = auto()
    VERSION_1 = auto()
    PEER_DELAY = auto()
    NO_ANNOUNCE = auto()
    END_TO_END = auto()


_TEXTS = {
    Symptom.CLOCK_CLASS: "the grandmaster's clock class is {}; fix its reference, or raise max_clock_class",
    Symptom.NO_GRANDMASTER: "no clock on the network can be a grandmaster (priority1 is 255); add one",
    Symptom.STEPS: "the grandmaster is {} steps beyond the master; raise max_steps_removed",
    Symptom.UNLISTED: "the master {} is not in `masters`; add it there if it is yours",
    Symptom.DOMAIN: "no master in this domain, but there is one in domain {0}; set domain = {0}",
    Symptom.UDP: 'PTP is heard only over another transport; set transport = "{}"',
    Symptom.GPTP: 'the network uses IEEE 802.1AS; set profile = "802.1as"',
    Symptom.LAYER_2: 'the master uses PTP over layer 2 (Ethernet); set transport = "l2", '
    'or profile = "g.8275.1" in a telecom network',
    Symptom.PROFILE: "the master uses a profile with majorSdoId {0}; choose it, or set major_sdo_id = {0}",
    Symptom.VERSION_1: "the master speaks PTP version 1, which is not supported; set it to version 2",
    Symptom.PEER_DELAY: 'the network uses the peer delay mechanism; set delay_mechanism = "p2p"',
    Symptom.NO_ANNOUNCE: "Sync messages come, but no Announce; check that the master sends them, "
    "and that no firewall drops UDP port 320",
    Symptom.END_TO_END: 'the network uses the end-to-end delay mechanism; set delay_mechanism = "e2e"',
}


class Diagnostics:
    def __init__(self, settings: PtpSettings) -> None:
        self._settings = settings
        self._heard: dict[Symptom, tuple[int, object]] = {}

    def note(self, symptom: Symptom, raw_ns: int, detail: object = None) -> None:
        """Of several details the first stays while it recurs, so that the log does not fill with changes."""
        if not self._fresh(symptom, raw_ns) or self._heard[symptom][1] == detail:
            self._heard[symptom] = (raw_ns, detail)

    def clear(self) -> None:
        """A master has been found, so nothing heard so far explains a later silence."""
        self._heard.clear()

    def symptom(self, raw_ns: int) -> str:
        """What it has heard that best explains why there is no master."""
        found = next((symptom for symptom in Symptom if self._fresh(symptom, raw_ns)), None)
        return _TEXTS[found].format(self._heard[found][1]) if found else ""

    def why_silent(self, *, sees_layer_2: bool, has_peer: bool) -> str:
        settings = self._settings
        start = f"no PTP master is heard on {settings.interface}"
        if has_peer and settings.major_sdo_id == GPTP:
            return (
                f"{start}, though the neighbour answers peer delay requests; check that it has a "
                "grandmaster, and that the delay it measures is within its limit (usually 800 ns, "
                'which takes timestamping = "hardware")'
            )
        if settings.transport == "l2":
            return f"{start}; check that one runs on layer 2, and that each switch on the way passes it on"
        return (
            f"{start}; check that one runs, that no firewall drops UDP ports 319 and 320, "
            f"and that it uses UDP multicast{'' if sees_layer_2 else _BLIND}"
        )

    def why_no_answer(self, raw_ns: int, send_error: str, *, crowded: bool) -> str:
        settings = self._settings
        if send_error:
            return f"cannot send delay requests: {send_error}; check the interface's address and the firewall"
        if crowded:
            return (
                "several ports answer peer delay requests, and the master is not among them; "
                'use a switch that speaks PTP, or delay_mechanism = "e2e"'
            )
        for symptom in (Symptom.PEER_DELAY, Symptom.END_TO_END):
            if self._fresh(symptom, raw_ns):
                return _TEXTS[symptom]
        if settings.delay_mechanism == "p2p":
            return "the neighbour does not answer peer delay requests; check that it does not use end-to-end"
        rest = (
            f"and that frames to {settings.destination_mac} (destination_mac) reach it"
            if settings.transport == "l2"
            else f"that {settings.interface} has an address, the firewall, and ttl if there is a router"
        )
        return f"the master does not answer delay requests; check that it does not use peer delay, {rest}"

    def _fresh(self, symptom: Symptom, raw_ns: int) -> bool:
        return symptom in self._heard and raw_ns - self._heard[symptom][0] < _MEMORY_NS
