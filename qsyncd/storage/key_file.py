"""Reading chrony's and ntpd's files of symmetric keys. No message quotes a line, which may hold a secret.

chrony:  ID [TYPE] [HEX:|ASCII:]KEY      the type is MD5 unless given, and a bare key is text
ntpd:    ID TYPE KEY [ADDRESSES]         a key of over 20 characters is hexadecimal
"""

import logging
import re
from pathlib import Path
from typing import NamedTuple

from qsyncd.config.keys import MAX_KEY_ID, KeySettings
from qsyncd.config.model import Config
from qsyncd.config.ntp import KeyedSettings
from qsyncd.errors import ConfigError
from qsyncd.sources.ntp.symmetric import CMAC_KEY_BYTES, DIGESTS, SymmetricKey
from qsyncd.text import read_text

_LONGEST_NTPD_TEXT = 20
_MAX_SECRET_BYTES = 1024
"""Twice what `chronyc keygen` can make."""
_SPELLINGS = (
    {name.replace("_", ""): name for name in (*DIGESTS, *CMAC_KEY_BYTES)}
    | dict.fromkeys(("aes", "cmac", "aescmac", "aes128cmac", "aes128cbc"), "aes128")
    | {"m": "md5", "aes256cmac": "aes256", "aes256cbc": "aes256"}
)
_PREFIX = re.compile(r"(hex|ascii):|\[(hex|ascii)\]", re.IGNORECASE)
"""chrony's prefixes, and those of ntpd from 4.2.8p16."""
_HEX = re.compile(r"(?:[0-9a-fA-F]{2})+")

log = logging.getLogger("qsyncd")


class KeyFile(NamedTuple):
    keys: dict[int, SymmetricKey]
    unsupported: set[int]
    """The ids of keys whose type is not known here."""
    restricted: set[int]
    """Those that ntpd would take only from certain addresses."""


def load_keys(config: Config) -> dict[int, SymmetricKey]:
    """The trusted keys, which include every one that a source names. Raise ConfigError otherwise."""
    settings = config.keys
    if not settings.file:
        return {}
    try:
        found = parse_keys(read_text(Path(settings.file)), settings.format)
    except ValueError as error:
        raise ConfigError(f"{settings.file}: {error}") from None
    trusted = set(settings.trusted) or found.keys.keys()
    keys = {number: key for number, key in found.keys.items() if number in trusted}
    for source in config.source:
        if isinstance(source, KeyedSettings) and source.key and source.key not in keys:
            raise ConfigError(f"{source.label} uses key {source.key}, {_lack(source.key, found, settings)}")
    if not keys:
        log.warning("%s holds no key that can be used; check the file and keys.trusted", settings.file)
    if config.ntp_server and (restricted := found.restricted.intersection(keys)):
        log.warning(
            "%s limits key %d to certain addresses, but every allowed client may use it; "
            "narrow ntp_server.allow, or leave the key out of keys.trusted",
            settings.file,
            min(restricted),
        )
    return keys


def _lack(number: int, found: KeyFile, settings: KeySettings) -> str:
    if number in found.keys:
        return "which is not in keys.trusted; add it there"
    if number in found.unsupported:
        return f"whose type in {settings.file} is not supported; use AES128, SHA1, SHA256 or MD5"
    return f"which is not in {settings.file}; add it, with the same type and secret as the server's"


def parse_keys(text: str, dialect: str = "auto") -> KeyFile:
    """Raise ValueError for a line that cannot be read. Of two keys with one id, the later holds."""
    lines = [(number, line.split()) for number, line in enumerate(text.split("\n"), 1)]
    lines = [(number, words) for number, words in lines if words and words[0][0] not in "#;!%"]
    if dialect == "auto" and any(_only_chronys(words) for _, words in lines):
        dialect = "chrony"
    found = KeyFile({}, set(), set())
    for number, words in lines:
        try:
            _take_line(found, words, dialect)
        except ValueError as error:
            raise ValueError(f"line {number}: {error}") from None
    return found


def _only_chronys(words: list[str]) -> bool:
    return len(words) == 2 or any(word.lower().startswith(("hex:", "ascii:")) for word in words[1:3])


def _take_line(found: KeyFile, words: list[str], dialect: str) -> None:
    if dialect == "chrony":  # where a key may contain a #
        words = words[: next((n for n, word in enumerate(words) if n > 1 and word[0] == "#"), None)]
        words = [words[0], "md5", words[1]] if len(words) == 2 else words
    else:
        words = " ".join(words).partition("#")[0].split()
    if not 3 <= len(words) <= (3 if dialect == "chrony" else 4):
        raise ValueError("write an id, a type and a key, as in `1 AES128 HEX:` and 32 hexadecimal digits")
    if not re.fullmatch("[0-9]{1,10}", words[0]) or not 1 <= (number := int(words[0])) <= MAX_KEY_ID:
        raise ValueError(f"it must start with the key's id, a number from 1 to {MAX_KEY_ID}")
    found.keys.pop(number, None)
    if (algorithm := _SPELLINGS.get(re.sub("[-_]", "", words[1].lower()))) is None:
        found.unsupported.add(number)
        return
    secret = _secret(words[2], dialect)
    if (size := CMAC_KEY_BYTES.get(algorithm)) and len(secret) != size:
        if dialect == "chrony":
            raise ValueError(f"an {algorithm.upper()} key has {size} bytes; write HEX: and {2 * size} digits")
        secret = secret[:size].ljust(size, b"\0")  # as ntpd and NTPsec do
    found.keys[number] = SymmetricKey(number, algorithm, secret)
    if len(words) == 4:
        found.restricted.add(number)


def _secret(word: str, dialect: str) -> bytes:
    if prefix := _PREFIX.match(word):
        word, is_hex = word[prefix.end() :], "hex" in prefix[0].lower()
    else:
        long = len(word) > _LONGEST_NTPD_TEXT
        is_hex = long and (dialect == "ntpd" or (dialect == "auto" and bool(_HEX.fullmatch(word))))
    if is_hex and not _HEX.fullmatch(word):
        raise ValueError("its key should be pairs of hexadecimal digits; correct it, or check keys.format")
    secret = bytes.fromhex(word) if is_hex else word.encode()
    if not 0 < len(secret) <= _MAX_SECRET_BYTES:
        raise ValueError(f"its key must have 1 to {_MAX_SECRET_BYTES} bytes")
    return secret
