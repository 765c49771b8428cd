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
    """Under the unit, which names their folder, the copies stand in, even one that is yet to come."""
    if not (folder := os.environ.get(FOLDER_VARIABLE)):
        return config
    copies = {}
    for name, path in secret_files(config).items():
        is_own = os.access(path, os.R_OK) or path.is_relative_to(config.daemon.state_dir)
        if os.path.lexists(copy := copy_path(Path(folder), path)) or not is_own:
            copies[name] = copy
    return with_files(config, copies)
