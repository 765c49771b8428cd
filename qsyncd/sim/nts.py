"""Simulated NTS servers. Packets are really protected; TLS is reduced to its verdict."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, Self

from pydantic import Field

from qsyncd.address import Address, is_numeric, parse_address
from qsyncd.config.model import AnySource
from qsyncd.errors import QsyncdError
from qsyncd.sim.ntp import FAULTS, NtpReferenceSettings, NtpServer
from qsyncd.sim.reference import Reference
from qsyncd.sim.world import World, nanoseconds
from qsyncd.sources.base import NetworkError, Query
from qsyncd.sources.ntp.packet import HEADER_BYTES, LEAP_UNSYNCHRONIZED, SERVER, Header
from qsyncd.sources.nts.fields import KEY_BYTES, MAX_COOKIES
from qsyncd.sources.nts.queries import Handshake, NtsQuery, Refusal, SaveCookies, Session

_SERIAL_BYTES = 32
_DECADE_S = 3650 * 86_400.0


class NtsReferenceSettings(NtpReferenceSettings):
    kind: Literal["nts"] = "nts"  # type: ignore[assignment]
    key_generation: int = Field(0, ge=0, le=1 << 30, description="Changing it voids all cookies so far.")
    sends_nak: bool = Field(True, description="It answers a void cookie with a NAK, which NTPsec does not.")
    key_exchange: bool = Field(True, description="Its key exchange port is open.")
    valid_from_seconds: float = Field(
        -30 * 86_400.0, ge=-1e9, le=1e9, description="When its certificate begins, counted from the start."
    )
    valid_until_seconds: float = Field(_DECADE_S, ge=-1e9, le=1e9, description="When that expires.")

    def build(self, world: World) -> "NtsServer":
        return NtsServer(self, world)

    def source_table(self, poll: int) -> dict[str, Any]:
        table = super().source_table(poll)
        return table | {"kind": "nts", "address": parse_address(self.address, 0).host}

    @classmethod
    def serving(cls, source: AnySource, number: int) -> Sequence[Self]:
        if source.kind != "nts":
            return []
        host = source.server.host
        return [cls(address=host) if is_numeric(host) else cls(address=f"2001:db8:{number:x}::1", dns=host)]


class NtsServer(NtpServer):
    """A cookie is the keys in the clear, which serves where nobody listens."""

    settings: NtsReferenceSettings

    def __init__(self, settings: NtsReferenceSettings, world: World) -> None:
        super().__init__(settings, world)
        self.handshakes = 0
        self._start_ns = world.utc_ns()
        self._cookie_files: dict[str, Session] = {}
        """The host's cookie files for this server, by source."""

    def answer(self, query: Query) -> object:
        if not isinstance(query, NtsQuery):
            return NotImplemented
        if query.settings.server.host not in (self.address.host, self.settings.dns):
            return NotImplemented
        if isinstance(query, SaveCookies):
            self._cookie_files[query.settings.label] = query.session
            return None
        return self._cookie_files.pop(query.settings.label, None)

    def handshake(self, query: Handshake) -> Session | Refusal:
        settings, peer = self.settings, Address(self.address.host, query.settings.server.port)
        fault = "no_route" if not self.has_route() else "black_hole" if self.outages else settings.fault
        if fault != "none" or not settings.key_exchange:
            reason, cause = FAULTS.get(fault, FAULTS["refused"])
            raise NetworkError(f"cannot connect to {peer} for NTS keys: {reason}", cause)
        self.handshakes += 1
        start_ns = self._start_ns + nanoseconds(settings.valid_from_seconds)
        end_ns = self._start_ns + nanoseconds(settings.valid_until_seconds)
        early, valid = query.clock_ns < start_ns, start_ns <= query.clock_ns <= end_ns
        if not valid and not query.accepts_dates(start_ns, end_ns):
            return Refusal(
                f"no NTS keys from {peer}: its certificate {'is not valid yet' if early else 'expired'}"
            )
        keys = self.random.randbytes(2 * KEY_BYTES)
        return Session(
            peer,
            (self.address,),
            keys[:KEY_BYTES],
            keys[KEY_BYTES:],
            tuple(self._cookie(keys) for _ in range(MAX_COOKIES)),
            query.clock_ns,
            "simulated",
            None if valid else (start_ns, end_ns),
        )

    def _cookie(self, keys: bytes) -> bytes:
        return self.settings.key_generation.to_bytes(4) + keys + self.random.randbytes(_SERIAL_BYTES)

    def _seal(self, request: bytes, header: bytes) -> bytes | None:
        # Here, so that a simulation with no NTS does not load a cryptographic library.
        from qsyncd.sources.nts.fields import NONCE_BYTES, Kind, authenticate, decode_fields, encode_field

        fields = list(decode_fields(request, HEADER_BYTES))
        if not fields:
            return header
        echo, cookie = encode_field(Kind.IDENTIFIER, fields[0].body), fields[1].body
        if int.from_bytes(cookie[:4]) != self.settings.key_generation:
            if not self.settings.sends_nak:
                return None
            nak = Header(LEAP_UNSYNCHRONIZED, mode=SERVER, reference_id=b"NTSN")
            return nak._replace(origin=Header.decode(request).transmit).encode() + echo
        keys, count = cookie[4:-_SERIAL_BYTES], 1 + sum(field.kind == Kind.PLACEHOLDER for field in fields)
        cookies = b"".join(encode_field(Kind.COOKIE, self._cookie(keys)) for _ in range(count))
        return authenticate(header + echo, keys[KEY_BYTES:], self.random.randbytes(NONCE_BYTES), cookies)


def exchange_keys(
    query: Handshake, references: Sequence[Reference[Any]], resolve: Callable[[Address], list[Address]]
) -> Session | Refusal:
    """Try each address of the name in the order that the daemon does."""
    name = query.settings.server
    try:
        peers = [name] if is_numeric(name.host) else resolve(name)
    except QsyncdError as error:
        raise QsyncdError(f"cannot resolve {name.host}: {error}") from None
    servers = {server.address.host: server for server in references if isinstance(server, NtsServer)}
    refusals, failures = [], []
    for server in (servers[peer.host] for peer in query.in_order(peers) if peer.host in servers):
        try:
            outcome = server.handshake(query)
        except NetworkError as error:
            failures.append(error)
            continue
        if isinstance(outcome, Session):
            return outcome
        refusals.append(outcome.problem)
    if refusals:
        return Refusal(min(refusals))
    if not failures:
        raise QsyncdError("the scenario has no [[server]] for it")
    raise NetworkError.most_telling(failures)
