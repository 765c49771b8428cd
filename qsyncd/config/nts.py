"""Settings of NTS servers."""

from typing import ClassVar, Literal

from pydantic import Field, field_validator

from qsyncd.address import parse_address
from qsyncd.config.base import AbsolutePath
from qsyncd.config.ntp import PolledSettings


class NtsSettings(PolledSettings):
    """`address` is that of the key exchange server, which names the NTP server."""

    usual_port: ClassVar[int] = 4460

    kind: Literal["nts"] = "nts"
    ca_file: AbsolutePath = Field(
        "", description="A file or folder of certificates to trust instead of the system's authorities."
    )
    certificate_name: str = Field(
        "", description="The name that the certificate must contain; by default, the host in `address`."
    )
    provisional_check: bool = Field(
        False,
        description="Until time is known, accept a certificate that is out of date by the clock.",
    )
    timeout_seconds: float = Field(
        10.0, ge=0.1, le=120, description="How long a key exchange with one address may take."
    )
    refresh_seconds: float = Field(
        604_800.0,
        ge=60,
        le=1e8,
        description="Renew the keys at this age, and discard them at twice this age.",
    )

    @field_validator("certificate_name")
    @classmethod
    def _host_alone(cls, text: str) -> str:
        if not text:
            return text
        host, port = parse_address(text, 0)
        if port:
            raise ValueError("give a name with no port")
        return host

    @property
    def identity(self) -> str:
        """The name or IP address as a certificate would spell it."""
        return (self.certificate_name or self.server.host).rstrip(".").partition("%")[0]
