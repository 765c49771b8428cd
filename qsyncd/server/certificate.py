"""The certificate of the key exchange."""

import os
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from OpenSSL import SSL

from qsyncd.config.ntp_server import NtsServerSettings
from qsyncd.errors import ConfigError
from qsyncd.server.tls import server_context
from qsyncd.text import read_text


class Certificate(NamedTuple):
    chain_pem: str
    private_key_pem: str
    starts_s: float
    """When every certificate of the chain is valid, as Unix time."""
    expires_s: float
    names: tuple[str, ...]

    def __repr__(self) -> str:
        return f"Certificate({self.names})"


def load_certificate(settings: NtsServerSettings) -> Certificate:
    """Raise ConfigError unless the two files can serve together."""
    chain_file, key_file = settings.certificate_file, settings.private_key_file
    chain_pem, key_pem = _pem(chain_file), _pem(key_file)
    try:
        chain = x509.load_pem_x509_certificates(chain_pem.encode())
        names = _names(chain[0])
        public_key = chain[0].public_key()
    except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion, x509.DuplicateExtension):
        raise ConfigError(
            f"{chain_file} holds no certificate in PEM, or a damaged one; "
            "give the server's certificate and then its chain, such as fullchain.pem"
        ) from None
    try:
        # Testing an RSA key's primes would hold up the control loop for a tenth of a second.
        key = serialization.load_pem_private_key(key_pem.encode(), None, unsafe_skip_rsa_key_validation=True)
    except TypeError:
        raise ConfigError(f"{key_file} has a password; remove it with `openssl pkey`") from None
    except (ValueError, UnsupportedAlgorithm):
        raise ConfigError(
            f"{key_file} holds no private key in PEM, or a damaged one; copy it again"
        ) from None
    if key.public_key() != public_key:
        raise ConfigError(
            f"{key_file} is not the key of the first certificate in {chain_file}; "
            "give the pair that was issued together, with the server's own certificate first"
        )
    try:
        server_context(chain_pem, key_pem)
    except (SSL.Error, TypeError):
        raise ConfigError(
            f"TLS 1.3 cannot use {chain_file}, whose key or signature is too weak or of an unknown kind; "
            "get a certificate with ECDSA, or with RSA of at least 2,048 bits"
        ) from None
    starts_s = max(certificate.not_valid_before_utc for certificate in chain).timestamp()
    expires_s = min(certificate.not_valid_after_utc for certificate in chain).timestamp()
    return Certificate(chain_pem, key_pem, starts_s, expires_s, names)


def _pem(name: str) -> str:
    path = Path(name)
    if os.path.exists(name) and not os.path.isfile(name):  # noqa: PTH110, PTH113 - which never raise
        raise ConfigError(f"{name} is not a file; check the path")  # reading a pipe could block for ever
    return "".join(f"{line.strip()}\n" for line in read_text(path).split("\n") if line.strip())


def _names(certificate: x509.Certificate) -> tuple[str, ...]:
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except x509.ExtensionNotFound:
        return ()
    return *names.get_values_for_type(x509.DNSName), *map(str, names.get_values_for_type(x509.IPAddress))
