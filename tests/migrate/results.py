"""A sample file, and what to ask of the JSON of `import-config`."""

from ipaddress import ip_address, ip_network

CHRONY = """\
# Zürich
server a.example iburst minpoll 4 maxpoll 8 prefer
server 2001:db8::1 port 1123 noselect offset -0.00005 xleave
pool b.example maxsources 3
makestep 0.2 -1
minsources 2
driftfile /var/lib/chrony/drift
"""


def addresses(result):
    return [source["address"] for source in result["config"]["source"]]


def lost(result):
    return [entry["directive"] for entry in result["not_carried_over"]]


def warned(result, words):
    return any(words in warning for warning in result["warnings"])


def steps(result):
    return tuple(result["config"]["step"][f"{when}_seconds"] for when in ("startup", "forward", "backward"))


def polls(result):
    return [(source.get("minpoll", 6), source.get("maxpoll", 10)) for source in result["config"]["source"]]


def uses_dhcp(result):
    return "/run/qsyncd-dhcp" in result["config"].get("daemon", {}).get("source_dirs", [])


def is_allowed(address, allow, deny):
    """As the manual has it: the longest prefix decides, and `deny` wins a tie."""

    def longest(texts):
        return max((n.prefixlen for n in map(ip_network, texts) if ip_address(address) in n), default=-1)

    return longest(allow) > longest(deny)
