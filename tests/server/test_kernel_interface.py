"""The server's constants and structures, against the kernel's and the C library's headers."""

import ctypes

import pytest

from qsyncd.server import child, messages, segment, sockets, supervisor
from tests.kernel_headers import BITS, layout, mismatches


@pytest.mark.parametrize("bits", BITS)
def test_constants(bits):
    table = {
        "SO_TIMESTAMPNS_OLD": sockets._SO_TIMESTAMPNS,
        "SO_ATTACH_REUSEPORT_CBPF": sockets._SO_ATTACH_REUSEPORT_CBPF,
        "SO_MEMINFO": sockets._SO_MEMINFO,
        "4 * (SK_MEMINFO_DROPS + 1)": sockets._MEMINFO.size,
        "IP_PKTINFO": sockets._IP_PKTINFO,
        "IP_FREEBIND": sockets._IP_FREEBIND,
        "(unsigned)SKF_NET_OFF": sockets._NETWORK_HEADER,
        "BPF_LD | BPF_W | BPF_ABS": sockets._LOAD,
        "BPF_MISC | BPF_TAX": sockets._COPY_TO_X,
        "BPF_ALU | BPF_XOR | BPF_X": sockets._XOR_X,
        "BPF_ALU | BPF_MOD | BPF_K": sockets._MODULO,
        "F_SEAL_FUTURE_WRITE": segment._F_SEAL_FUTURE_WRITE,
        "PR_SET_NO_NEW_PRIVS": child._PR_SET_NO_NEW_PRIVS,
        "PR_SET_DUMPABLE": child._PR_SET_DUMPABLE,
        "_LINUX_CAPABILITY_VERSION_3": child._CAPABILITY_VERSION,
        "PR_CAP_AMBIENT": supervisor._PR_CAP_AMBIENT,
        "PR_CAP_AMBIENT_CLEAR_ALL": supervisor._PR_CAP_AMBIENT_CLEAR_ALL,
    } | layout("struct sock_filter", sockets._INSTRUCTION, ["code", "jt", "jf", "k"], bits)
    names = ("capability", "fcntl", "filter", "in", "prctl", "sock_diag")
    assert mismatches(["asm/socket.h", *(f"linux/{name}.h" for name in names)], table, bits) == []


def test_the_packed_header_is_the_c_structure():
    header = messages._Msghdr.from_buffer_copy(messages._MSGHDR.pack(*range(1, 8)).ljust(64, b"\0"))
    assert [getattr(header, name) for name, _ in header._fields_] == list(range(1, 8))
    assert messages._Mmsghdr.length.offset == ctypes.sizeof(header)
