"""Every number and structure of hardware timestamps, against the kernel's headers."""

import struct

import pytest

from qsyncd.sources.devices import Method
from qsyncd.transport import datagram
from qsyncd.transport.cards import addresses, driver, link
from qsyncd.transport.cards.filters import Filter
from qsyncd.transport.devices import phc
from tests.kernel_headers import BITS, layout, mismatches

HEADERS = ["time.h", "sys/socket.h", "netinet/in.h"] + [
    f"linux/{name}.h" for name in ("if", "sockios", "ethtool", "errqueue", "net_tstamp", "ptp_clock")
]


def named(module, names, prefix=""):
    return {prefix + name: getattr(module, name) for name in names.split()}


CONSTANTS = {
    **named(datagram, "SO_TIMESTAMPING"),
    **named(datagram, "TX_SOFTWARE RX_SOFTWARE SOFTWARE OPT_TSONLY", "SOF_TIMESTAMPING_"),
    **named(driver, "TX_HARDWARE RX_HARDWARE RAW_HARDWARE", "SOF_TIMESTAMPING_"),
    **named(link, "OPT_PKTINFO OPT_TX_SWHW", "SOF_TIMESTAMPING_"),
    **named(link, "SCM_TIMESTAMPING_PKTINFO"),
    **named(driver, "SIOCSHWTSTAMP SIOCGHWTSTAMP ETHTOOL_GSET"),
    **named(driver, "TX_OFF TX_ON", "HWTSTAMP_"),
    **named(driver, "BONDED_PHC_INDEX", "HWTSTAMP_FLAG_"),
    **named(addresses, "SIOCGIFCONF"),
    **named(phc, "SIOCETHTOOL ETHTOOL_GET_TS_INFO"),
    **named(phc, "MAX_SAMPLES", "PTP_"),
    **{f"HWTSTAMP_FILTER_{choice.name}": choice for choice in Filter},
    **{method.value: phc.IOCTLS[method][0] for method in Method},
    "__builtin_offsetof(struct ptp_sys_offset, ts)": phc.PREFIX.size,
    "__builtin_offsetof(struct ptp_sys_offset_extended, ts)": phc.PREFIX.size,
    "__builtin_offsetof(struct ptp_sys_offset_precise, device)": 0,
    "__builtin_offsetof(struct ptp_sys_offset_precise, sys_monoraw)": 2 * phc.TIME.size,
}
TIMESPEC = datagram.TIMESPEC.format[1:]
STRUCTURES = [
    ("struct ptp_clock_time", phc.TIME, ["sec", "nsec"]),
    (
        "struct ethtool_ts_info",
        phc.TS_INFO,
        ["cmd", "so_timestamping", "phc_index", "tx_types", "rx_filters"],
    ),
    ("struct ethtool_cmd", driver.LINK_SETTINGS, ["cmd", "speed", "speed_hi"]),
    ("struct hwtstamp_config", driver.CONFIG, ["flags", "tx_type", "rx_filter"]),
    ("struct scm_ts_pktinfo", link.PKTINFO, ["if_index", "pkt_length"]),
    (
        "struct scm_timestamping",
        struct.Struct("@" + 3 * TIMESPEC),
        [f"ts[{index}].tv_{unit}" for index in range(3) for unit in ("sec", "nsec")],
    ),
    ("struct ifconf", addresses.IFCONF, ["ifc_len", "ifc_buf"]),
    (
        "struct { char name[IFNAMSIZ]; struct sockaddr_in in; }",
        struct.Struct(addresses.IFREQ.format.replace("2L", "8x")),
        ["name", "in.sin_addr"],
    ),
    ("struct ifreq", addresses.IFREQ, ["ifr_name", None, None, None]),
]


@pytest.mark.parametrize("bits", BITS)
def test_the_code_agrees_with_the_headers(bits):
    table = dict(CONSTANTS)
    for row in STRUCTURES:
        table |= layout(*row, bits)
    assert mismatches(HEADERS, table, bits) == []


def test_a_layout_for_64_bits_alone_is_caught():
    table = layout("struct timespec", struct.Struct("=qq"), ["tv_sec", "tv_nsec"], 32)
    assert "sizeof(struct timespec)" in mismatches(["time.h"], table, 32)
