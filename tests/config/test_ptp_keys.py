import pytest

from qsyncd.config.explain import validate
from qsyncd.config.model import Config
from qsyncd.errors import ConfigError


def sources(*tables):
    return validate(Config, {"source": list(tables)}, "test.toml").source


def test_clock_identities_are_read_in_any_usual_spelling():
    spellings = ["001122.fffe.3344aa", " 00:11:22:FF:FE:33:44:AA ", "0x001122fffe3344aa"]
    (source,) = sources({"kind": "ptp", "interface": "eth0", "masters": spellings})
    assert set(source.masters) == {"001122.fffe.3344aa"}


def test_two_domains_on_one_interface_need_no_names():
    tables = [{"kind": "PTP", "interface": "eth0", "domain": domain} for domain in (0, 24)]
    assert [source.label for source in sources(*tables)] == ["eth0", "eth0/24"]


@pytest.mark.parametrize(
    ("table", "cure"),
    [
        ({"kind": "ptp", "interface": "/dev/ptp0"}, "ip link"),
        ({"kind": "ptp", "interface": "x" * 16}, "ip link"),
        ({"kind": "ptp", "interface": "eth0", "masters": ["192.0.2.1"]}, "16 hex digits"),
        ({"kind": "ptp", "interface": "eth0", "timescale": "utc", "utc_offset_seconds": 37}, "remove"),
        ({"kind": "phc", "device": "dev/ptp0"}, "absolute path"),
        ({"kind": "sock", "path": "gps.sock"}, "absolute path"),
        ({"kind": "sock", "path": "/" + "x" * 107}, "107 bytes"),
    ],
)
def test_a_wrong_key_gets_the_cure(table, cure):
    with pytest.raises(ConfigError, match=cure):
        sources(table)
