"""What the daemon tells its workers at start and after each change, secrets included."""

import json
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Policy:
    allow: tuple[str, ...] = ()
    deny: tuple[str, ...] = ()
    rate_limit_per_second: float = 0.0
    rate_limit_burst: int = 1
    require_authentication: bool = False
    keys: tuple[tuple[int, str, str], ...] = field(default=(), repr=False)
    """Each has an id, an algorithm and a secret in hexadecimal."""
    cookie_keys: tuple[tuple[int, str], ...] = field(default=(), repr=False)
    """Each has a number and a secret in hexadecimal. The first makes new cookies."""
    # The rest is for the key exchange alone.
    chain_pem: str = ""
    private_key_pem: str = field(default="", repr=False)
    ntp_host: str = ""
    ntp_port: int = 0

    def encode(self) -> bytes:
        return json.dumps(vars(self)).encode()

    @classmethod
    def decode(cls, data: bytes) -> "Policy":
        return cls(**json.loads(data))
