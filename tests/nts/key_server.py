"""A key exchange server on loopback that speaks real TLS, and can misbehave."""

import socket
import threading
import time
from contextlib import suppress

from OpenSSL import SSL

from qsyncd.address import Address


def record(kind, body=b""):
    return kind.to_bytes(2) + len(body).to_bytes(2) + body


AGREED = record(0x8001, b"\0\0") + record(0x8004, b"\0\x0f")
COOKIES = [bytes([number]) * 100 for number in range(1, 9)]
GRANTED = AGREED + b"".join(record(5, cookie) for cookie in COOKIES)
END = record(0x8000)


class KeyServer:
    """Sends the pieces of `response`, `pause_s` apart. With no `identity` it does so without TLS."""

    def __init__(self, identity, response=(GRANTED + END,), *, pause_s=0.0, alpn=True, newest=None):
        self._response, self._pause_s = response, pause_s
        self._context = None
        self.requests, self.names, self.keys = [], [], []
        if identity:
            self._context = context = SSL.Context(SSL.TLS_SERVER_METHOD)
            context.use_certificate(identity.chain[0])
            for certificate in identity.chain[1:]:
                context.add_extra_chain_cert(certificate)
            context.use_privatekey(identity.key)
            if newest:
                context.set_max_proto_version(newest)
            if alpn:
                context.set_alpn_select_callback(lambda _, offered: b"ntske/1")
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = Address(*self._listener.getsockname())
        self._thread = threading.Thread(target=self._serve)
        self._thread.start()

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._thread.join()
        self._listener.close()

    def _serve(self):
        with suppress(OSError):
            while True:
                with self._listener.accept()[0] as sock, suppress(OSError, SSL.Error):
                    self._talk(sock)

    def _talk(self, stream):
        if self._context:
            stream = SSL.Connection(self._context, stream)
            stream.set_accept_state()
        self.requests.append(stream.recv(4096))
        if self._context:
            self.names.append(stream.get_servername())
            label = b"EXPORTER-network-time-security"
            self.keys += [stream.export_keying_material(label, 32, bytes([0, 0, 0, 15, n])) for n in (0, 1)]
        for piece in self._response:
            stream.sendall(piece)
            time.sleep(self._pause_s)
