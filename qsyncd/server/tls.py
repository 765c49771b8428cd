"""The TLS settings of the key exchange (RFC 8915, section 3)."""

import ctypes
from ctypes import POINTER, c_int, c_ubyte, c_uint, c_void_p
from typing import Any

from cryptography import x509
from cryptography.hazmat.bindings.openssl.binding import Binding
from cryptography.hazmat.primitives import serialization
from OpenSSL import SSL

from qsyncd.sources.nts.records import ALPN

_CHOSEN, _FATAL = 0, 2
"""SSL_TLSEXT_ERR_OK and SSL_TLSEXT_ERR_ALERT_FATAL."""


def _choose_protocol(tls: int, chosen: Any, chosen_size: Any, offer_at: int, size: int, argument: int) -> int:
    offer, at = ctypes.string_at(offer_at, size), 0
    while at < size:
        if offer[at + 1 : at + 1 + offer[at]] == ALPN:
            chosen[0], chosen_size[0] = offer_at + at + 1, len(ALPN)
            return _CHOSEN
        at += 1 + offer[at]
    return _FATAL


_CALLBACK = ctypes.CFUNCTYPE(
    c_int, c_void_p, POINTER(c_void_p), POINTER(c_ubyte), c_void_p, c_uint, c_void_p
)(_choose_protocol)


def server_context(chain_pem: str, private_key_pem: str) -> SSL.Context:
    own, *issuers = x509.load_pem_x509_certificates(chain_pem.encode())
    key: Any = serialization.load_pem_private_key(
        private_key_pem.encode(), None, unsafe_skip_rsa_key_validation=True
    )
    context = SSL.Context(SSL.TLS_SERVER_METHOD)
    context.set_min_proto_version(SSL.TLS1_3_VERSION)
    context.set_session_cache_mode(SSL.SESS_CACHE_OFF)
    context.set_options(SSL.OP_NO_TICKET)
    context.use_certificate(own)
    for issuer in issuers:
        context.add_extra_chain_cert(issuer)
    context.use_privatekey(key)
    # pyOpenSSL's own callbacks need memory that is writable and executable, which the unit forbids.
    binding: Any = Binding()
    callback = binding.ffi.cast("void *", ctypes.cast(_CALLBACK, c_void_p).value)
    binding.lib.SSL_CTX_set_alpn_select_cb(context._context, callback, binding.ffi.NULL)
    return context
