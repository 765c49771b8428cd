"""A file of symmetric keys, in each format."""

import re

from qsyncd.storage.key_file import parse_keys

SEEDS = [
    b"# chrony\n1 tulip\n20 SHA1 ASCII:crocus\n30 AES128 HEX:" + b"5a" * 16,
    b" 1 M tulip # ntpd\n2 AES128CMAC " + b"5a" * 20 + b" 192.0.2.1\n3 SHA1 [hex]00\n",
]


def check(data):
    for dialect in ("auto", "chrony", "ntpd"):
        try:
            keys = parse_keys(data.decode(errors="replace"), dialect).keys
        except ValueError as error:
            problem = str(error)
            assert re.fullmatch(r"line \d+: (write|it must|its key|an AES)[ -~]*", problem)
            continue
        for number, key in keys.items():
            signed = key.sign(bytes(48))
            assert signed[48:52] == number.to_bytes(4)
            key.check_reply(signed)
