"""Checks of constants and structures against the kernel's headers, by the C compiler.

A table maps C expressions to the values that the Python code has. Nothing is linked or run, so the 32-bit
check needs no 32-bit libraries.
"""

import os
import platform
import re
import shutil
import struct
import subprocess
import tempfile
from pathlib import Path

import pytest

BITS = (64, 32)


def layout(c_type, shape, members, bits):
    """The rows for a `struct.Struct`. `members` names its fields in order, with None for one to pass over."""
    rows, offset, names = {}, 0, iter(members)
    for count, code in re.findall(r"(\d*)([a-zA-Z])", shape.format):
        native_word = shape.format[0] == "@" and code in "lLP"
        size, count = bits // 8 if native_word else struct.calcsize(f"={code}"), int(count or 1)
        if shape.format[0] == "@":
            offset += -offset % min(size, bits // 8)
        for width in [count] if code in "sx" else [size] * count:
            if code != "x" and (name := next(names)):
                rows[f"__builtin_offsetof({c_type}, {name})"] = offset
                rows[f"sizeof((({c_type} *)0)->{name})"] = width
            offset += width
    assert next(names, None) is None, f"{shape.format} has too few fields for {c_type}"
    return rows | {f"sizeof({c_type})": offset}


def mismatches(headers, table, bits):
    """The expressions in the table whose value in C is another."""
    if not shutil.which("cc") or platform.machine() != "x86_64":
        assert not os.environ.get("CI"), "the check of the kernel's headers needs cc on x86-64"
        pytest.skip("this needs a C compiler for x86-64")
    lines = [f"#include <{header}>" for header in headers]
    lines += [
        f'_Static_assert(({row}) == {int(value)}LL, "differs: {row};");' for row, value in table.items()
    ]
    with tempfile.TemporaryDirectory() as folder:
        # Of glibc's headers, only this list of missing functions is not shared with the 64-bit package.
        Path(folder, "gnu").mkdir()
        Path(folder, "gnu", "stubs-32.h").touch()
        folders = ["-idirafter", folder, "-idirafter", "/usr/include/x86_64-linux-gnu"]
        command = ["cc", f"-m{bits}", "-fsyntax-only", *folders, "-x", "c", "-"]
        result = subprocess.run(command, input="\n".join(lines), capture_output=True, text=True, check=False)
    found = re.findall(r'error: static.assert.*"differs: (.*?);"', result.stderr)
    assert found or not result.returncode, result.stderr
    return found
