"""Safety and determinism for the whole suite."""

import ctypes
import os
from pathlib import Path

from hypothesis import HealthCheck, settings

CAP_SYS_TIME = 25
PR_CAPBSET_DROP = 24
CAPABILITY_VERSION_3 = 0x20080522


def drop_sys_time():
    """Give up CAP_SYS_TIME for this process and all its children, so no test can set the host's clock."""
    libc = ctypes.CDLL(None, use_errno=True)
    libc.prctl(PR_CAPBSET_DROP, CAP_SYS_TIME, 0, 0, 0)  # refused for ordinary users; checked below
    header = (ctypes.c_uint32 * 2)(CAPABILITY_VERSION_3, 0)
    sets = (ctypes.c_uint32 * 6)()
    if libc.capget(header, sets) == 0:
        for effective_permitted_inheritable in range(3):
            sets[effective_permitted_inheritable] &= ~(1 << CAP_SYS_TIME)
        libc.capset(header, sets)

    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    # Root regains its whole bounding set at each exec.
    held = ["CapEff", "CapPrm", "CapInh", "CapAmb"] + (["CapBnd"] if os.geteuid() == 0 else [])
    if any(int(status[name], 16) >> CAP_SYS_TIME & 1 for name in held):
        raise SystemExit("the tests could not drop CAP_SYS_TIME, and do not run while they hold it")


drop_sys_time()

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")
