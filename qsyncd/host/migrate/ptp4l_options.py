"""What becomes of each option of ptp4l(8). Names are in lower case."""

import re
from collections.abc import Callable
from typing import NamedTuple

from qsyncd.config.ptp_profiles import FORWARDED_MAC, LINK_LOCAL_MAC
from qsyncd.host.migrate import words
from qsyncd.measurement import SECOND_NS


def integer(word: str) -> int:
    """As strtol reads it, in any of C's three bases."""
    try:
        return int(word, 8 if re.fullmatch(r"[+-]?0[0-7]+", word) else 0)
    except ValueError:
        return words.whole(word)


def _seconds(nanoseconds: str) -> float:
    return integer(nanoseconds) / SECOND_NS


def _one_of(meanings: dict[str, str], otherwise: str = "") -> Callable[[str], str]:
    def read(word: str) -> str:
        for name, meaning in meanings.items():
            if name.lower() == word.lower():
                return meaning
        raise ValueError(otherwise or f"{word!r} is none of {', '.join(meanings)}")

    return read


class Key(NamedTuple):
    name: str
    default: str
    """That of ptp4l, which need not be that of the profile."""
    read: Callable[[str], object] = integer


_HARDWARE = dict.fromkeys(("hardware", "onestep", "p2p1step", "legacy"), "hardware")
_MECHANISMS = {"E2E": "e2e", "P2P": "p2p", "COMMON_P2P": "p2p"}
_NO_SUCH_MECHANISM = 'qsyncd has only E2E and P2P, and uses E2E; set delay_mechanism = "p2p" if need be'

KEYS = {
    "domainnumber": Key("domain", "0"),
    "network_transport": Key("transport", "UDPv4", _one_of({"UDPv4": "udpv4", "UDPv6": "udpv6", "L2": "l2"})),
    "udp6_scope": Key("ipv6_scope", "14"),
    "ptp_dst_mac": Key("destination_mac", FORWARDED_MAC, str.lower),
    "transportspecific": Key("major_sdo_id", "0"),
    "delay_mechanism": Key("delay_mechanism", "E2E", _one_of(_MECHANISMS, _NO_SUCH_MECHANISM)),
    "hybrid_e2e": Key("delay_requests", "0", lambda word: "unicast" if integer(word) else "multicast"),
    "logmindelayreqinterval": Key("delay_interval", "0"),
    "logminpdelayreqinterval": Key("delay_interval", "0"),
    "delayasymmetry": Key("asymmetry_seconds", "0", _seconds),
    "announcereceipttimeout": Key("announce_timeout", "3"),
    "maxstepsremoved": Key("max_steps_removed", "255"),
    "dataset_comparison": Key(
        "master_selection", "ieee1588", _one_of({"ieee1588": "ieee1588", "G.8275.x": "g.8275"})
    ),
    "logannounceinterval": Key("announce_interval", "1"),
    "logsyncinterval": Key("sync_interval", "0"),
    "unicast_req_duration": Key("grant_seconds", "3600"),
    # Only a clock that cannot be a master has a class over ptp4l's default.
    "clock_class_threshold": Key(
        "max_clock_class", "248", lambda word: {248: 255}.get(n := integer(word), n)
    ),
    "udp_ttl": Key("ttl", "1"),
    "dscp_event": Key("dscp", "0"),
    "time_stamping": Key("timestamping", "hardware", _one_of(_HARDWARE | {"software": "software"})),
    "ingresslatency": Key("ingress_latency_seconds", "0", _seconds),
    "egresslatency": Key("egress_latency_seconds", "0", _seconds),
}
"""The options that are keys of a source."""

RENAMED = {
    "slaveonly": "clientonly",
    "masteronly": "serveronly",
    "pi_offset_const": "step_threshold",
    "pi_f_offset_const": "first_step_threshold",
    "pi_max_frequency": "max_frequency",
}

_NO_AUTHENTICATION = "qsyncd does not authenticate PTP messages"
_NEEDS_ANNOUNCE = "qsyncd follows only a master that sends Announce, which the automotive profile does not"
_FIXED_GROUPS = "qsyncd uses the standard's multicast groups"

UNSUPPORTED = {
    "spp": ("-1", _NO_AUTHENTICATION),
    "sa_file": ("", _NO_AUTHENTICATION),
    "active_key_id": ("0", _NO_AUTHENTICATION),
    "allow_unauth": ("0", _NO_AUTHENTICATION),
    "bmca": ("ptp", _NEEDS_ANNOUNCE),
    "ignore_source_id": ("0", _NEEDS_ANNOUNCE),
    "ptp_dst_ipv4": ("224.0.1.129", _FIXED_GROUPS),
    "p2p_dst_ipv4": ("224.0.0.107", _FIXED_GROUPS),
    "ptp_dst_ipv6": ("FF0E:0:0:0:0:0:0:181", _FIXED_GROUPS),
    "p2p_dst_ipv6": ("FF02:0:0:0:0:0:0:6B", _FIXED_GROUPS),
    "p2p_dst_mac": (LINK_LOCAL_MAC, _FIXED_GROUPS),
    "ignore_transport_specific": ("0", "qsyncd needs major_sdo_id to be that of the master"),
    "inhibit_delay_req": ("0", "qsyncd always measures the delay"),
    "clockidentity": ("000000.0000.000000", "qsyncd takes a random clock identity at each start"),
    "g.8275.portds.localpriority": ("128", words.NO_RANK),
    "phc_index": ("-1", "qsyncd uses the hardware clock that the interface names"),
    "slave_event_monitor": ("", words.NO_EQUIVALENT),
} | dict.fromkeys(
    ("dscp_general", "socket_priority", "net_sync_monitor", "msg_interval_request", "write_phase_mode"),
    ("0", words.NO_EQUIVALENT),
)
"""With the value at which each does nothing, and the reason to give for any other."""

NOT_NEEDED = words.reasons(
    {
        "not needed: qsyncd is never a master": """
            priority1 priority2 clockaccuracy offsetscaledlogvariance timesource twostepflag unicast_listen
            inhibit_multicast_service inhibit_announce path_trace_enabled boundary_clock_jbod tc_spanning_tree
            g.8275.defaultds.localpriority interface_rate_tlv power_profile""",
        words.OWN_TUNING: """
            pi_proportional_const pi_integral_const pi_proportional_scale pi_proportional_exponent
            pi_proportional_norm_max pi_integral_scale pi_integral_exponent pi_integral_norm_max max_frequency
            sanity_freq_limit freq_est_interval tsproc_mode delay_filter delay_filter_length initial_delay
            servo_num_offset_values servo_offset_threshold step_window ntpshm_segment
            refclock_sock_address""",
        "not needed: qsyncd handles this by itself": """
            assume_two_step check_fup_sync follow_up_info tx_timestamp_timeout hwts_filter
            fault_badpeernet_interval syncreceipttimeout delay_response_timeout delay_request_variability
            allowedlostresponses ascapable operlogsyncinterval operlogpdelayreqinterval ptp_minor_version
            logqueryinterval fault_reset_interval""",
        "not needed: qsyncd takes time over a link of any delay": "neighborpropdelaythresh "
        "min_neighbor_prop_delay",
        "not needed: qsyncd has the master's offset and the system's leap table": "utc_offset leapfile",
        "not needed: qsyncd answers `qsyncd status`, and not pmc": """
            uds_address uds_file_mode uds_ro_address uds_ro_file_mode productdescription revisiondata
            manufactureridentity userdescription profileidentity""",
        "not needed: it is for a feature of linuxptp that is apart from following a master": "ts2phc cmlds",
        words.OWN_LOGS: "logging_level use_syslog verbose summary_interval message_tag",
        words.OWN_UNIT: "user",
    }
)
"""A name also stands for those that continue it after a dot."""
