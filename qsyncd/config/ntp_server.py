"""The `[ntp_server]` and `[nts_server]` tables."""

import ipaddress
from typing import Annotated

from pydantic import BeforeValidator, Field, field_validator, model_validator

from qsyncd.address import Address, is_numeric, parse_address
from qsyncd.config.base import AbsolutePath, Line, Settings
from qsyncd.config.ntp import NTP_PORT
from qsyncd.config.nts import NtsSettings

NTS_KE_PORT = NtsSettings.usual_port
MAX_WORKERS = 64
"""Enough for ten million requests a second."""
_MAX_ADDRESSES = 32
"""Each costs a socket in every worker. A host with more can listen on 0.0.0.0 and [::]."""
_MAX_NETWORKS = 10_000
"""Room for a large site's prefixes, and few enough to load without delaying control."""

Texts = Annotated[
    tuple[Line, ...], BeforeValidator(lambda value: [value] if isinstance(value, str) else value)
]
"""A list, which may be written without brackets if it has one item."""


def _local_addresses(texts: tuple[str, ...], usual_port: int) -> tuple[str, ...]:
    addresses: list[Address] = []
    for text in filter(None, map(str.strip, texts)):
        if (port := text.removeprefix(":")).isdigit():
            raise ValueError(f'give an address too: "0.0.0.0:{port}" and "[::]:{port}" stand for all')
        address = parse_address(text, usual_port)
        if address.host == "localhost":
            addresses += [address._replace(host="127.0.0.1"), address._replace(host="::1")]
        elif is_numeric(address.host):
            addresses.append(address)
        else:
            raise ValueError(f"{address.host} is a name; give one of this host's IP addresses, or 0.0.0.0")
    for address in addresses:
        everywhere = address._replace(host="::" if ":" in address.host else "0.0.0.0")
        if address != everywhere and everywhere in addresses:
            raise ValueError(f"{everywhere} includes {address}; remove one of them")
    return tuple(dict.fromkeys(map(str, addresses)))


def _networks(text: str) -> list[str]:
    if text.lower() == "all":
        return ["0.0.0.0/0", "::/0"]
    try:
        network = ipaddress.ip_network(text, strict=False)
    except ValueError:
        raise ValueError(
            f"{text[:60]!r} is not a network; write 192.0.2.0/24, 2001:db8::/32, one IP address, or all"
        ) from None
    if isinstance(network, ipaddress.IPv6Network):
        if "%" in text:
            raise ValueError(f"{text!r} names an interface; leave out the % and what follows it")
        if network.prefixlen >= 96 and (mapped := network.network_address.ipv4_mapped):
            return [f"{mapped}/{network.prefixlen - 96}"]
    return [str(network)]


class NtpServerSettings(Settings):
    listen: Texts = Field(
        (f"0.0.0.0:{NTP_PORT}", f"[::]:{NTP_PORT}"),
        max_length=_MAX_ADDRESSES,
        description="The addresses on which to answer. A port below 1024 needs CAP_NET_BIND_SERVICE.",
    )
    allow: Texts = Field(
        (), max_length=_MAX_NETWORKS, description="The networks to serve, such as `192.0.2.0/24`, or `all`."
    )
    deny: Texts = Field(
        (),
        max_length=_MAX_NETWORKS,
        description="Exceptions to `allow`. The longest prefix decides, and `deny` wins a tie.",
    )
    require_authentication: bool = Field(
        False, description="Answer only requests that use NTS or a symmetric key."
    )
    rate_limit_per_second: float = Field(
        100.0,
        ge=0,
        le=1e6,
        description="The average rate of requests to answer from one client; 0 turns the limit off.",
    )
    rate_limit_burst: int = Field(
        100, ge=1, le=1_000_000, description="How many requests a client may send at once."
    )
    max_clients: int = Field(
        65_536,
        ge=64,
        le=1 << 24,
        description="How many clients to remember, for rate limits and interleaved mode. More are served.",
    )
    workers: int = Field(1, ge=1, le=MAX_WORKERS, description="How many processes answer requests.")
    local_stratum: int | None = Field(
        None, ge=1, le=15, description="With no source to follow, serve this host's own time at this stratum."
    )
    orphan: bool = Field(
        False,
        description="Servers that share a `local_stratum` and poll each other choose one leader.",
    )

    @field_validator("listen")
    @classmethod
    def _canonical_addresses(cls, texts: tuple[str, ...]) -> tuple[str, ...]:
        return _local_addresses(texts, NTP_PORT)

    @field_validator("allow", "deny")
    @classmethod
    def _canonical_networks(cls, texts: tuple[str, ...]) -> tuple[str, ...]:
        given = filter(None, map(str.strip, texts))
        return tuple(dict.fromkeys(network for text in given for network in _networks(text)))

    @field_validator("rate_limit_per_second")
    @classmethod
    def _not_too_slow(cls, rate: float) -> float:
        if 0 < rate < 1e-4:  # one in three hours; few clients poll less often than every 1,024 s
            raise ValueError("it must be 0, for no limit, or at least 0.0001")
        return rate

    @model_validator(mode="after")
    def _orphan_has_a_stratum(self) -> "NtpServerSettings":
        if self.orphan and self.local_stratum is None:
            raise ValueError("orphan needs local_stratum; give every server the same, such as 10")
        if self.orphan and self.local_stratum and self.local_stratum > 13:
            raise ValueError(
                "with orphan, the followers and their clients need the two strata above local_stratum; "
                "set it to 13 or less"
            )
        return self

    @property
    def addresses(self) -> list[Address]:
        return [parse_address(text, NTP_PORT) for text in self.listen]


class NtsServerSettings(Settings):
    certificate_file: AbsolutePath = Field(
        min_length=1,
        description="The server's certificate, then its chain, in PEM. Read again if it changes.",
    )
    private_key_file: AbsolutePath = Field(
        min_length=1, description="The certificate's private key, in PEM and without a password."
    )
    listen: Texts = Field(
        (f"0.0.0.0:{NTS_KE_PORT}", f"[::]:{NTS_KE_PORT}"),
        max_length=_MAX_ADDRESSES,
        description="The TCP addresses of the key exchange.",
    )
    ntp_address: Line = Field(
        "",
        description="Where clients are told to send NTP, as a host and an optional port; by default, here.",
    )
    rotate_seconds: int = Field(
        604_800, ge=3600, le=100_000_000, description="How long one key is used for new cookies."
    )
    cookie_key_file: AbsolutePath = Field(
        "",
        description="A cookie key that several servers share. By default the server makes its own.",
    )

    @field_validator("listen")
    @classmethod
    def _canonical_addresses(cls, texts: tuple[str, ...]) -> tuple[str, ...]:
        return _local_addresses(texts, NTS_KE_PORT)

    @field_validator("ntp_address")
    @classmethod
    def _canonical_server(cls, text: str) -> str:
        return text and parse_address(text, 0).brief(0)

    @property
    def addresses(self) -> list[Address]:
        return [parse_address(text, NTS_KE_PORT) for text in self.listen]
