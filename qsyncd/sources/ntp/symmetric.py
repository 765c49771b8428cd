"""Authentication by a shared key: the MAC of RFC 5905, section 7.3, and AES-CMAC (RFC 8573)."""

import hashlib
import hmac
from dataclasses import dataclass, field

from qsyncd.sources.ntp.packet import HEADER_BYTES
from qsyncd.sources.ntp.rejection import RejectedError

KEY_ID_BYTES = 4
SHORT_DIGEST_BYTES = 20
"""In NTPv4 a longer MAC would pass for an extension field (RFC 7822), so longer digests are cut to this."""

CMAC_KEY_BYTES = {"aes128": 16, "aes256": 32}
DIGESTS = (
    "md5",
    "sha1",
    "sha224",
    "sha256",
    "sha384",
    "sha512",
    *(f"sha3_{n}" for n in (224, 256, 384, 512)),
)


@dataclass(frozen=True)
class SymmetricKey:
    id: int
    algorithm: str
    """One of CMAC_KEY_BYTES or DIGESTS."""
    secret: bytes = field(repr=False)

    def sign(self, packet: bytes, digest_bytes: int = SHORT_DIGEST_BYTES) -> bytes:
        return packet + self.id.to_bytes(KEY_ID_BYTES) + self._digest(packet)[:digest_bytes]

    def verifies(self, packet: bytes, mac: bytes) -> bool:
        """Whether `mac`, which starts with a key id, is this key's for the packet."""
        given, digest = mac[KEY_ID_BYTES:], self._digest(packet)
        if len(given) == SHORT_DIGEST_BYTES:
            digest = digest[:SHORT_DIGEST_BYTES]
        return int.from_bytes(mac[:KEY_ID_BYTES]) == self.id and hmac.compare_digest(given, digest)

    def check_reply(self, data: bytes) -> None:
        if not self.verifies(data[:HEADER_BYTES], data[HEADER_BYTES:]):
            raise RejectedError(
                "unauthenticated", f"its replies are not signed with the key; check {self.advice}"
            )

    @property
    def advice(self) -> str:
        """What to check, as servers ignore a request with a wrong key."""
        return f"that the server has and trusts key {self.id}, with the same type and secret"

    def _digest(self, packet: bytes) -> bytes:
        if self.algorithm not in CMAC_KEY_BYTES:
            return hashlib.new(self.algorithm, self.secret + packet).digest()
        # Several MiB, which a daemon with no such key does without.
        from cryptography.hazmat.primitives.ciphers.algorithms import AES
        from cryptography.hazmat.primitives.cmac import CMAC

        cmac = CMAC(AES(self.secret))
        cmac.update(packet)
        return cmac.finalize()
