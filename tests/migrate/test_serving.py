"""Whom the old daemon served. tests/system/test_migration.py compares that with the real daemons."""

from ipaddress import ip_address, ip_network
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qsyncd.host.migrate import access
from qsyncd.host.migrate.convert import convert
from qsyncd.host.migrate.host_addresses import HostAddresses
from qsyncd.host.tree import Tree
from tests.host.commands import put
from tests.migrate.results import addresses, is_allowed, lost, warned

CHRONY, NTPD, NTPSEC = "etc/chrony.conf", "etc/ntp.conf", "etc/ntpsec/ntp.conf"
OPENNTPD, NTPD_RS = "etc/ntpd.conf", "etc/ntpd-rs/ntp.toml"
LAN = "192.0.2.0/24"
CLOSED = "restrict default ignore\nrestrict 127.0.0.1\nrestrict ::1\n"
HOSTS = {"etc/hosts": "192.0.2.9 Printer # ours\n2001:db8::9 printer\n"}
SECRET = "hunter2hunter2"


@pytest.fixture
def draft(tmp_path):
    """Quicker than `imported`, as it runs no command."""

    def run(name, text, **others):
        source = '[[source]]\nmode = "pool"\naddress = "a.example"' if name == NTPD_RS else "server a.example"
        for path, content in {name: f"{source}\n{text}", **others}.items():
            put(tmp_path, path, content)
        return convert(Path("/", name), Tree(tmp_path))

    return run


def lists(draft):
    table = draft.tables.get("ntp_server")
    return table and (" ".join(table["allow"]), " ".join(table.get("deny", [])))


def said(draft, words):
    return any(words in warning for warning in draft.warnings)


def test_a_serving_chrony(imported):
    result = imported(
        f"server a.example key 7\nallow {LAN}\ndeny 192.0.2.128/25\nbindaddress 192.0.2.1\nport 1123\n"
        "ratelimit interval 1 burst 16\nlocal stratum 8 orphan\nclientloglimit 100000000\nkeyfile /etc/keys\n"
        "ntsservercert /etc/c.pem\nntsserverkey /etc/k.pem\nntsport 14460\nntsrotate 7200\n"
        "ntsntpserver ntp.example\nntsdumpdir /var/lib/chrony\n",
        **{"etc/keys": f"7 SHA1 {SECRET}\n"},
    )
    config = result["config"]
    assert config["ntp_server"] == {
        "listen": ["192.0.2.1:1123", "[::]:1123"],
        "allow": [LAN],
        "deny": ["192.0.2.128/25"],
        "rate_limit_per_second": 0.5,
        "rate_limit_burst": 16,
        "local_stratum": 8,
        "orphan": True,
        "max_clients": 781_250,
    }
    assert config["nts_server"] == {
        "certificate_file": "/etc/c.pem",
        "private_key_file": "/etc/k.pem",
        "listen": ["192.0.2.1:14460", "[::]:14460"],
        "rotate_seconds": 7200,
        "ntp_address": "ntp.example:1123",
    }
    assert (config["keys"], config["source"][0]["key"]) == ({"file": "/etc/keys", "format": "chrony"}, 7)
    assert (lost(result), result["warnings"]) == (["ntsdumpdir /var/lib/chrony"], [])
    assert SECRET not in str(result)


def test_a_serving_ntpsec(imported):
    result = imported(
        "server a.example key 2\nrestrict default kod nomodify noquery\nlimit average 2 burst 10\n"
        "tos orphan 9\nnts key /etc/k.pem\nnts enable\nkeys /etc/keys\ntrustedkey 2 (5 ... 900)\n",
        NTPSEC,
        **{"etc/keys": "".join(f"{n} MD5 {SECRET}\n" for n in (1, 2, 6))},
    )
    config = result["config"]
    rate = {"rate_limit_per_second": 2, "rate_limit_burst": 20}
    assert config["ntp_server"] == {"allow": ["all"], "local_stratum": 9, "orphan": True} | rate
    files = {"certificate_file": "/etc/ntpsec/cert-chain.pem", "private_key_file": "/etc/k.pem"}
    assert config["nts_server"] == files | {"rotate_seconds": 86_400}
    assert config["keys"] == {"file": "/etc/keys", "format": "ntpd", "trusted": [2, 6]}
    assert warned(result, "served time to anyone")


def test_a_serving_ntpd_rs(imported):
    result = imported(
        '[[server]]\nlisten = "[::]:123"\nrequire-nts = "deny"\nrate-limiting-cache-size = 32\n'
        "rate-limiting-cutoff-ms = 500\n"
        'allowlist = { filter = ["10.1.0.0/16", "::1/128"], action = "deny" }\n'
        'denylist = { filter = ["10.1.2.0/24", "::/0"], action = "ignore" }\n'
        '[[nts-ke-server]]\nlisten = "192.0.2.1:4460"\n'
        'certificate-chain-path = "/c"\nprivate-key-path = "/k"\n'
        f'ntp-server = "ntp.example"\nntp-port = 1123\naccepted-pool-authentication-tokens = ["{SECRET}"]\n'
        '[keyset]\nkey-rotation-interval = 7200\nkey-storage-path = "/x"\n'
        "[synchronization]\nlocal-stratum = 3"
    )
    assert result["config"]["ntp_server"] == {
        "allow": ["10.1.0.0/16"],
        "deny": ["10.1.2.0/24"],
        "require_authentication": True,
        "rate_limit_per_second": 2,
        "rate_limit_burst": 1,
        "local_stratum": 3,
    }
    assert result["config"]["nts_server"] == {
        "certificate_file": "/c",
        "private_key_file": "/k",
        "listen": ["192.0.2.1:4460"],
        "rotate_seconds": 7200,
        "ntp_address": "ntp.example:1123",
    }
    assert SECRET not in str(result)


def ntpd_rs_server(listen, networks):
    return f'[[server]]\nlisten = "{listen}"\nallowlist.filter = {networks}\n'


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        (CHRONY, "local\nratelimit\nbroadcast 64 192.0.2.255", None),
        (CHRONY, "allow\nport 0", None),
        (CHRONY, f"allow {LAN}\ndeny all", None),
        (CHRONY, "allow all", ("all", "")),
        (CHRONY, "allow 0/0\ndeny 10.1\nallow 10.1.2", ("0.0.0.0/0 10.1.2.0/24", "10.1.0.0/16")),
        (CHRONY, "deny 10.1.2.3\nallow 10.1", ("10.1.0.0/16", "10.1.2.3")),
        (CHRONY, "deny 10.1.2.3\nallow all 10.1", ("10.1.0.0/16", "")),
        (CHRONY, "allow 10.1.2.0/24\ndeny 10.1.0.0/22", None),
        (CHRONY, "allow 10.1.2.0/24\ndeny 10.1.0.0/20", ("10.1.2.0/24", "")),
        (CHRONY, "allow PRINTER", ("192.0.2.9 2001:db8::9", "")),
        (CHRONY, "peer 192.0.2.2\npeer 192.0.2.3\ndeny 192.0.2.3", ("192.0.2.2", "")),
        (NTPD, "statsdir /var/log", ("all", "")),
        (NTPD, f"{CLOSED}restrict a.example nomodify\nrestrict source\nserver 127.127.1.0", None),
        (NTPD, "restrict -4 default noserve", ("::/0", "")),
        (NTPD, f"{CLOSED}restrict 192.0.2.7 mask 255.255.255.0 nomodify", (f"127.0.0.1 ::1 {LAN}", "")),
        (NTPD, "restrict 2001:db8:: mask ffff:ffff:: ignore", ("all", "2001:db8::/32")),
        (NTPD, f"restrict {LAN} noserve\nrestrict {LAN}", ("all", LAN)),
        (NTPD, f"restrict {LAN} noserve\nunrestrict {LAN} noserve", ("all", "")),
        (NTPD, f"restrict {LAN} ntpport ignore", ("all", LAN)),
        (NTPD, f"{CLOSED}restrict {LAN} ntpport", None),
        (NTPD, f"restrict {LAN} notrust", ("all", LAN)),
        (NTPD, "restrict printer ignore", ("all", "192.0.2.9 2001:db8::9")),
        (NTPD, "server 192.0.2.2\nrestrict source noserve", ("all", "192.0.2.2")),
        (NTPD, f"{CLOSED}peer 192.0.2.2", None),
        (NTPD, "restrict default ignore\nrestrict source\npeer 192.0.2.2", ("192.0.2.2", "")),
        (OPENNTPD, "servers b.example", None),
        (OPENNTPD, "listen on *", ("all", "")),
        (NTPD_RS, ntpd_rs_server("[::]:123", ["10.1.0.0/16"]) + 'denylist.filter = ["10.0.0.0/8"]', None),
        (
            NTPD_RS,
            ntpd_rs_server("192.0.2.1:123", ["10.0.0.0/8"])
            + ntpd_rs_server("[::1]:123", ["10.1.0.0/16", LAN]),
            ("10.1.0.0/16", ""),
        ),
    ],
)
def test_the_same_networks_are_served(draft, name, text, expected):
    assert lists(draft(name, text, **HOSTS)) == expected


@pytest.mark.parametrize(
    ("name", "line"),
    [
        (CHRONY, "deny unknown.example"),
        (CHRONY, "deny 10.0.0.0/33"),
        (CHRONY, "bindaddress eth0"),
        (CHRONY, "binddevice eth0"),
        (NTPD, "restrict unknown.example ignore"),
        (NTPD, "restrict 10.0.0.1 mask 255.0.0.255 noserve"),
        (NTPD, "restrict 10.0.0.1 ignroe"),
        (NTPD, "interface listen eth0"),
        (NTPD, "interface listen all\ninterface ignore 192.0.2.1"),
    ],
)
def test_a_limit_that_cannot_be_carried_over_serves_nobody(draft, name, line):
    result = draft(name, line + "\nallow" * (name == CHRONY))
    assert result.tables["ntp_server"]["allow"] == []
    (warning,) = (warning for warning in result.warnings if "NOBODY IS SERVED" in warning)
    assert line.split("\n")[-1] in warning
    assert 'allow = ["all"]' in warning


@pytest.mark.parametrize(
    ("name", "text", "options", "listen"),
    [
        (CHRONY, "allow", "-4", "0.0.0.0:123"),
        (
            CHRONY,
            "allow\nbindaddress 10.0.0.1\nbindaddress 10.0.0.2\nbindaddress ::1",
            "",
            "10.0.0.2:123 [::1]:123",
        ),
        (CHRONY, "allow\nbinddevice eth1", "", "10.0.0.1:123"),
        (NTPD, "interface ignore wildcard", "", None),
        (NTPD, "interface ignore wildcard\nnic listen 10.9.9.9", "", "10.9.9.9:123 127.0.0.1:123 [::1]:123"),
        (NTPD, "interface listen ipv4\ninterface ignore ipv6", "", "0.0.0.0:123"),
        (NTPD, "interface listen all\ninterface drop eth0", "-4", "127.0.0.1:123 10.0.0.1:123"),
        (NTPD, "interface listen 192.0.0.0/16", "-4", "127.0.0.1:123 192.0.2.1:123"),
        (NTPD, "tos minsane 1", "-4 -I eth0 --interface=eth1", "127.0.0.1:123 192.0.2.1:123 10.0.0.1:123"),
        (OPENNTPD, "listen on printer\nlisten on 0.0.0.0", "", "[2001:db8::9]:123 0.0.0.0:123"),
    ],
)
def test_it_listens_only_where_the_old_daemon_did(draft, monkeypatch, name, text, options, listen):
    cards = {"eth0": [ip_address("192.0.2.1"), ip_address("2001:db8::1")], "eth1": [ip_address("10.0.0.1")]}
    monkeypatch.setattr(HostAddresses, "interfaces", cards)
    defaults = {f"etc/default/{daemon}": f"OPTIONS='{options}'" for daemon in ("chrony", "ntp")}
    table = draft(name, text, **HOSTS, **defaults).tables.get("ntp_server")
    assert (table and " ".join(table["listen"])) == listen


@pytest.mark.parametrize(
    ("name", "text", "rate", "burst"),
    [
        (CHRONY, "allow", 0, 100),
        (CHRONY, "allow\nratelimit", 0.125, 8),
        (CHRONY, "allow\nratelimit interval -4 leak 1", 16, 8),
        (NTPD, "restrict default kod\ndiscard average 1", 0, 100),
        (NTPD, "restrict default limited", 0.125, 8),
        (NTPD, "restrict default limited\ndiscard average 1 minimum 1", 0.5, 8),
        (NTPSEC, "restrict default nomodify", 1, 20),
        (NTPSEC, "unrestrict default limited", 0, 100),
    ],
)
def test_the_rate_limit_is_the_old_one(draft, name, text, rate, burst):
    server = draft(name, text).config().ntp_server
    assert (server.rate_limit_per_second, server.rate_limit_burst) == (rate, burst)


@pytest.mark.parametrize(
    ("name", "text", "stratum", "orphan"),
    [
        (CHRONY, "allow\nlocal", 10, False),
        (CHRONY, "allow\nlocal orphan\nlocal stratum 3", 3, False),
        (NTPD, "server 127.127.1.0\ntos orphan 16", 6, False),
        (NTPD, "fudge 127.127.1.0 stratum 10", None, False),
        (NTPD, "server 127.127.1.0 prefer\nfudge 127.127.1.0 stratum 10", 11, False),
        (NTPSEC, "refclock local stratum 12\ntos orphan 5", 5, True),
    ],
)
def test_its_own_time_is_served_at_the_same_stratum(draft, name, text, stratum, orphan):
    server = draft(name, text).config().ntp_server
    assert (server.local_stratum, server.orphan) == (stratum, orphan)


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        (CHRONY, "local distance 0.1", "holdover_seconds"),
        (CHRONY, "local stratum 15 orphan", "13 or less"),
        (CHRONY, "smoothtime 400 0.001 leaponly", "smooths no step"),
        (CHRONY, "ntpsigndsocket /var/lib/samba/ntp_signd", "Windows domain"),
        (CHRONY, "allow client.example", "client.example is not an address"),
        (CHRONY, "peer b.example", "change `peer` to `server`, and see that ntp_server.allow"),
        (CHRONY, "ntsservercert /c\nntsserverkey /k\nntsrotate 0", "cookie_key_file"),
        (CHRONY, "ntsservercert /c\nntsserverkey /k\nntsservercert /d\nntsserverkey /l", "one certificate"),
        (CHRONY, "ntsservercert c.pem\nntsserverkey /k", "the whole path"),
        (NTPD, "restrict default mssntp", "Windows domain"),
        (NTPD, "restrict default ignore\nbroadcast 192.0.2.255", "only unicast"),
        (NTPD, f"restrict default limited\nrestrict {LAN}", f"did not limit the requests of {LAN}"),
        (NTPD, f"restrict {LAN} notrust", f"only authenticated requests from {LAN}"),
        (OPENNTPD, "listen on * rtable 4", "routing table"),
    ],
)
def test_what_clients_lose_is_a_warning(draft, name, text, words):
    assert said(draft(name, text + f"\nallow {LAN}" * (name == CHRONY)), words)


def test_clients_that_had_to_authenticate_still_must(draft):
    server = draft(NTPD, "restrict default notrust\nrestrict 127.0.0.1").config().ntp_server
    assert (server.require_authentication, server.allow) == (True, ("0.0.0.0/0", "::/0"))


@pytest.mark.parametrize(
    ("name", "text", "keys", "carried"),
    [
        (CHRONY, "keyfile /etc/keys", f"1 {SECRET}", False),
        (CHRONY, "keyfile /etc/keys\nallow", "# 1 MD5 example", False),
        (CHRONY, "keyfile /etc/missing\nallow", "", False),
        (CHRONY, "keyfile /etc/keys\nallow", f"1 {SECRET}", True),
        (CHRONY, "keyfile /etc/keys\nallow", "1 SHA1 HEX:5x", False),
        (NTPD, "keys /etc/keys\ntrustedkey 1", f"1 M {SECRET} 192.0.2.1", False),
        (NTPD, "keys /etc/keys", f"1 M {SECRET}", False),
        (NTPD, "keys /etc/keys\ntrustedkey 1", f"1 M {SECRET}", True),
    ],
)
def test_a_key_file_is_carried_over_only_if_it_was_of_use(draft, name, text, keys, carried):
    assert ("keys" in draft(name, text, **{"etc/keys": keys}).tables) == carried


@pytest.mark.parametrize(("name", "text"), [(CHRONY, ""), (NTPD, "keys /etc/keys\ntrustedkey 2")])
def test_a_source_whose_key_was_unusable_does_not_become_a_plain_one(imported, name, text):
    result = imported(f"server a.example\nserver b.example key 1\n{text}", name)
    assert addresses(result) == ["a.example"]
    assert warned(result, "could not use this source either")


def test_a_key_file_that_is_included_by_mistake_is_not_shown(imported):
    assert SECRET not in str(imported("server a.example\ninclude /etc/k*", **{"etc/keys": f"1 {SECRET}"}))


NETWORKS = st.builds(
    lambda last, length: ip_network((last, length), strict=False), st.integers(0, 15), st.integers(27, 32)
)
RULES = st.dictionaries(NETWORKS, st.sampled_from(access.Served), max_size=8)


@settings(max_examples=60)
@given(RULES, RULES)
def test_the_lists_serve_just_those_whom_both_sets_of_rules_serve(first, second):
    allow, deny = access.allow_and_deny(access.strictest(first, second), access.Served.ALWAYS)
    for host in map(ip_network, range(17)):
        both = access.served(host, first) is access.served(host, second) is access.Served.ALWAYS
        assert is_allowed(host.network_address, allow, deny) == both
