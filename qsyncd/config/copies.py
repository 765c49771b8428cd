"""The secret files that a configuration names, and the copies of them that the service reads.

The originals belong to root, to the old time daemon or to whatever renews the certificate, and stay theirs.
"""

import os
from pathlib import Path

from qsyncd.config.model import Config

FOLDER_VARIABLE = "QSYNCD_SECRETS"

_KEYS = {"keys": ("file",), "nts_server": ("certificate_file", "private_key_file", "cookie_key_file")}


def secret_files(config: Config) -> dict[str, Path]:
    """By the key that names each, such as `keys.file`."""
    return {
        f"{table}.{key}": Path(name)
        for table, keys in _KEYS.items()
        for key in keys
        if (name := getattr(getattr(config, table), key, ""))
    }


def copy_path(folder: Path, original: Path) -> Path:
    return folder / os.path.normpath(original).lstrip("/")


def with_files(config: Config, files: dict[str, Path]) -> Config:
    """The same configuration, with other files for some keys of `secret_files`."""
    for name, path in files.items():
        table, _, key = name.partition(".")
        config = config.model_copy(update={table: getattr(config, table).model_copy(update={key: str(path)})})
    return config


def with_copies(config: Config) -> Config:
    """Under the unit, which names the folder of copies, each file that has one is replaced by it."""
    if not (folder := os.environ.get(FOLDER_VARIABLE)):
        return config
    copies = {name: copy_path(Path(folder), path) for name, path in secret_files(config).items()}
    return with_files(config, {name: copy for name, copy in copies.items() if os.path.lexists(copy)})
