"""Settings of PTP ports."""

import ipaddress
import json
import re
from typing import Literal

from pydantic import Field, field_validator, model_validator

from qsyncd.config.base import Line, SourceSettings, fold_keys
from qsyncd.config.ptp_profiles import FORWARDED_MAC, PROFILES, profile_name
from qsyncd.config.timestamping import TimestampingSettings

MAX_UNICAST_MASTERS = 16
"""As many as the table of foreign masters holds."""


def is_interface_name(name: str) -> bool:
    """The kernel's own rule."""
    return len(name.encode()) <= 15 and name not in (".", "..") and not re.search(r"[/:\s]", name)


def _clock_identity(text: str) -> str | None:
    digits = re.sub(r"^0x|[.:-]", "", text.strip().lower())
    return f"{digits[:6]}.{digits[6:10]}.{digits[10:]}" if re.fullmatch("[0-9a-f]{16}", digits) else None


def _mac(text: str) -> str | None:
    mac = text.strip().lower().replace("-", ":")
    return mac if re.fullmatch("[0-9a-f]{2}(:[0-9a-f]{2}){5}", mac) else None


def _is_group(mac: str) -> bool:
    return bool(int(mac[:2], 16) & 1)


def unicast_address(text: str) -> str | None:
    """Spelled as a socket names a sender. An IPv6 zone adds nothing, as the source has one interface."""
    if mac := _mac(text):
        return None if _is_group(mac) else mac
    try:
        address = ipaddress.ip_address(text.strip().partition("%")[0])
    except ValueError:
        return None
    return None if address.is_multicast or address.is_unspecified else str(address)


def transport_of(address: str) -> str:
    return "udpv4" if ":" not in address else "l2" if _mac(address) else "udpv6"


class PtpTimeSettings(SourceSettings):
    """The keys that `ptp` and `phc` share."""

    domain: int = Field(0, ge=0, le=255, description="The PTP domain: `domainNumber` in ptp4l.")
    timescale: Literal["auto", "tai", "utc"] = Field(
        "auto", description="Its timescale; `auto` follows the master's `ptpTimescale` flag, or else is UTC."
    )
    utc_offset_seconds: int | None = Field(
        None,
        ge=-1000,
        le=1000,
        description="A fixed TAI - UTC to subtract; by default, the master's or the leap table's.",
    )
    max_clock_class: int = Field(
        255, ge=0, le=255, description="The worst grandmaster class to follow; 6 is locked, 7 in holdover."
    )

    @model_validator(mode="after")
    def _offset_is_for_tai(self) -> "PtpTimeSettings":
        if self.timescale == "utc" and self.utc_offset_seconds:
            raise ValueError('nothing is subtracted when timescale is "utc"; remove utc_offset_seconds')
        return self


class PtpSettings(PtpTimeSettings, TimestampingSettings):
    kind: Literal["ptp"] = "ptp"
    interface: Line = Field(min_length=1, description="The network interface to listen on.")
    profile: Literal["default", "enterprise", "aes67", "smpte-2059-2", "802.1as", "g.8275.1", "g.8275.2"] = (
        Field(
            "default",
            description="It [changes the defaults](ptp.md#profiles) of `domain` and of the keys below.",
        )
    )
    transport: Literal["udpv4", "udpv6", "l2"] = Field(
        "udpv4", description="UDP over IPv4 or over IPv6, or Ethernet (layer 2)."
    )
    ipv6_scope: int = Field(
        14, ge=1, le=14, description="The X of the IPv6 group ff0X::181: `udp6_scope` in ptp4l."
    )
    destination_mac: str = Field(
        FORWARDED_MAC, description="The group that gets Delay_Req on layer 2: `ptp_dst_mac` in ptp4l."
    )
    major_sdo_id: int = Field(
        0, ge=0, le=15, description="The mark of the profile in each message: `transportSpecific` in ptp4l."
    )
    delay_mechanism: Literal["e2e", "p2p"] = Field(
        "e2e", description="Measure the delay to the master (end-to-end), or to the neighbour (peer delay)."
    )
    delay_requests: Literal["multicast", "unicast"] = Field(
        "multicast", description="Send delay requests to the group, or to the master alone (hybrid mode)."
    )
    delay_interval: int = Field(
        0,
        ge=-7,
        le=6,
        description="The interval of delay requests, in log2 seconds, unless the master specifies one.",
    )
    asymmetry_seconds: float = Field(
        0.0,
        ge=-1,
        le=1,
        description="How much longer the way from the master is than the mean of both ways: "
        "`delayAsymmetry` in ptp4l.",
    )
    announce_timeout: int = Field(
        3, ge=2, le=255, description="How many Announce intervals of silence before a master is dropped."
    )
    masters: tuple[str, ...] = Field(
        (), max_length=64, description="The clock identities that may be followed; by default, any."
    )
    max_steps_removed: int = Field(
        255, ge=1, le=255, description="A master with this `stepsRemoved` or more is not followed."
    )
    master_selection: Literal["ieee1588", "g.8275"] = Field(
        "ieee1588", description="How [masters are compared](ptp.md#choice-of-master)."
    )
    preferred_masters: tuple[str, ...] = Field(
        (),
        max_length=64,
        description="The `localPriority` of G.8275: clock identities or unicast addresses, best first.",
    )
    unicast_masters: tuple[str, ...] = Field(
        (),
        max_length=MAX_UNICAST_MASTERS,
        description="The IP or MAC addresses of masters to [ask for unicast](ptp.md#unicast-negotiation).",
    )
    announce_interval: int = Field(
        1, ge=-3, le=4, description="The Announce interval to ask unicast masters for, in log2 seconds."
    )
    sync_interval: int = Field(0, ge=-7, le=4, description="The Sync interval to ask them for, likewise.")
    grant_seconds: int = Field(300, ge=10, le=86_400, description="How long a grant to ask them for.")
    ttl: int = Field(1, ge=1, le=255, description="How many hops a multicast delay request may travel.")
    dscp: int = Field(0, ge=0, le=63, description="The DSCP mark of event messages, such as delay requests.")

    @model_validator(mode="before")
    @classmethod
    def _take_profile(cls, table: object) -> object:
        """Fill in what the profile implies, so that nothing else need know of profiles' values."""
        if not isinstance(table, dict):
            return table
        table = fold_keys(table)
        if isinstance(name := table.get("profile"), str):
            table["profile"] = name = profile_name(name)
            table = dict(PROFILES.get(name, PROFILES["default"]).values) | table
        if table.get("unicast_masters") and str(table.get("delay_mechanism")).strip().lower() != "p2p":
            table.setdefault("delay_requests", "unicast")
        return table

    @field_validator("interface")
    @classmethod
    def _interface(cls, name: str) -> str:
        if not is_interface_name(name):
            raise ValueError("it must be an interface's name as `ip link` lists it, such as eth0")
        return name

    @field_validator("destination_mac")
    @classmethod
    def _group(cls, text: str) -> str:
        if not (mac := _mac(text)) or not _is_group(mac):
            raise ValueError(f'it must be a multicast MAC address, such as "{FORWARDED_MAC}"')
        return mac

    @field_validator("masters")
    @classmethod
    def _identities(cls, texts: tuple[str, ...]) -> tuple[str, ...]:
        if len(found := tuple(filter(None, map(_clock_identity, texts)))) < len(texts):
            raise ValueError(
                'write each clock identity as 16 hex digits, such as "001122.fffe.334455"; '
                "addresses belong in unicast_masters"
            )
        return found

    @field_validator("unicast_masters")
    @classmethod
    def _addresses(cls, texts: tuple[str, ...]) -> tuple[str, ...]:
        if len(found := tuple(filter(None, map(unicast_address, texts)))) < len(texts):
            raise ValueError("write each as one host's IP address or MAC address, with no name and no port")
        return tuple(dict.fromkeys(found))

    @field_validator("preferred_masters")
    @classmethod
    def _preferences(cls, texts: tuple[str, ...]) -> tuple[str, ...]:
        found = tuple(filter(None, (_clock_identity(text) or unicast_address(text) for text in texts)))
        if len(found) < len(texts):
            raise ValueError('write each as a clock identity, such as "001122.fffe.334455", or as an address')
        return found

    @model_validator(mode="after")
    def _fits_profile(self) -> "PtpSettings":
        title, _, allowed, negotiates = PROFILES[self.profile]
        for key, choices in allowed.items():
            if (value := getattr(self, key)) not in choices:
                raise ValueError(
                    f"{title} does not allow {key} = {json.dumps(value)}; "
                    f"use {' or '.join(map(json.dumps, choices))}, or choose another profile"
                )
        if negotiates and not self.unicast_masters:
            raise ValueError(f"{title} has no multicast; list the masters' addresses in unicast_masters")
        if negotiates is False and self.unicast_masters:
            raise ValueError(
                f"{title} has no unicast negotiation; remove unicast_masters, or choose another profile"
            )
        return self

    @model_validator(mode="after")
    def _keys_agree(self) -> "PtpSettings":
        for address in self.unicast_masters:
            if (needed := transport_of(address)) != self.transport:
                raise ValueError(
                    f'the unicast master {address} cannot be reached over transport = "{self.transport}"; '
                    f'set it to "{needed}", or remove that master'
                )
        if self.delay_mechanism == "p2p" and self.delay_requests == "unicast":
            raise ValueError('peer delay requests always go to a group; remove delay_requests = "unicast"')
        if self.delay_mechanism == "e2e" and self.unicast_masters and self.delay_requests == "multicast":
            raise ValueError(
                'unicast masters take only unicast requests; remove delay_requests = "multicast"'
            )
        if self.preferred_masters and self.master_selection != "g.8275":
            raise ValueError('preferred_masters needs master_selection = "g.8275"; set that, or remove it')
        for name in self.preferred_masters:
            if not _clock_identity(name) and name not in self.unicast_masters:
                raise ValueError(f"the preferred master {name} is not in unicast_masters; add it there")
        return self

    @property
    def target(self) -> str:
        return f"{self.interface}/{self.domain}" if self.domain else self.interface
