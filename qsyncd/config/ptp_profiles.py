"""What each PTP profile sets, and what it rules out. Only what matters to a follower is here."""

import re
from collections.abc import Mapping
from typing import NamedTuple

FORWARDED_MAC, LINK_LOCAL_MAC = "01:1b:19:00:00:00", "01:80:c2:00:00:0e"
"""The two Ethernet groups of PTP. No bridge passes the second on."""

_UDP = ("udpv4", "udpv6")
_END_TO_END = {"delay_mechanism": ("e2e",)}


class Profile(NamedTuple):
    title: str
    values: Mapping[str, object]
    """The keys whose defaults it changes."""
    allowed: Mapping[str, tuple[object, ...]]
    """The keys that cannot be overridden freely, as the result would no longer be this profile."""
    negotiates: bool | None = None
    """Whether it demands unicast negotiation or forbids it; None if it does neither."""


PROFILES = {
    "default": Profile("the default profile", {}, {}),
    "enterprise": Profile(  # RFC 9760
        "the enterprise profile",
        {"delay_requests": "unicast", "announce_interval": 0, "announce_timeout": 4},
        {"transport": _UDP} | _END_TO_END,
        negotiates=False,
    ),
    "aes67": Profile("AES67", {"sync_interval": -3, "dscp": 46}, {"transport": ("udpv4",)}),
    "smpte-2059-2": Profile(
        "SMPTE ST 2059-2",
        {"domain": 127, "announce_interval": -2, "sync_interval": -3, "delay_interval": -3},
        {"transport": _UDP},
    ),
    "802.1as": Profile(
        "IEEE 802.1AS",
        {
            "transport": "l2",
            "delay_mechanism": "p2p",
            "major_sdo_id": 1,
            "destination_mac": LINK_LOCAL_MAC,
            "announce_interval": 0,
            "sync_interval": -3,
        },
        {"transport": ("l2",), "delay_mechanism": ("p2p",), "major_sdo_id": (1,)},
        negotiates=False,
    ),
    "g.8275.1": Profile(
        "ITU-T G.8275.1",
        {
            "transport": "l2",
            "domain": 24,
            "master_selection": "g.8275",
            "destination_mac": LINK_LOCAL_MAC,
            "announce_interval": -3,
            "sync_interval": -4,
            "delay_interval": -4,
        },
        {"transport": ("l2",), "delay_requests": ("multicast",)} | _END_TO_END,
        negotiates=False,
    ),
    "g.8275.2": Profile(
        "ITU-T G.8275.2",
        {
            "domain": 44,
            "master_selection": "g.8275",
            "announce_interval": 0,
            "sync_interval": -4,
            "delay_interval": -4,
        },
        {"transport": _UDP} | _END_TO_END,
        negotiates=True,
    ),
}


def _bare(name: str) -> str:
    return re.sub(r"^(ieee|itut)|(?<=^smpte)st", "", re.sub(r"[^a-z0-9]", "", name.lower()))


_SPELLINGS = {_bare(name): name for name in PROFILES} | {"gptp": "802.1as", "smpte": "smpte-2059-2"}


def profile_name(text: str) -> str:
    """The name in PROFILES for one such as `SMPTE ST 2059-2` or `gPTP`. Any other comes back as it is."""
    return _SPELLINGS.get(_bare(text), text)
