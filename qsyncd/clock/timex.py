"""The adjtimex(2) system call."""

import ctypes
import os
from ctypes import c_int, c_long, c_uint

ADJ_OFFSET = 0x0001
ADJ_FREQUENCY = 0x0002
ADJ_MAXERROR = 0x0004
ADJ_ESTERROR = 0x0008
ADJ_STATUS = 0x0010
ADJ_TAI = 0x0080
ADJ_SETOFFSET = 0x0100
ADJ_NANO = 0x2000
ADJ_TICK = 0x4000
ADJ_OFFSET_SINGLESHOT = 0x8001

STA_PLL = 0x0001
STA_INS = 0x0010
STA_DEL = 0x0020
STA_UNSYNC = 0x0040


class Timex(ctypes.Structure):
    """`struct timex`, from C types so that its size follows the machine's."""

    _fields_ = (
        ("modes", c_uint),
        ("offset", c_long),
        ("freq", c_long),
        ("maxerror", c_long),
        ("esterror", c_long),
        ("status", c_int),
        ("constant", c_long),
        ("precision", c_long),
        ("tolerance", c_long),
        ("time_sec", c_long),
        ("time_fraction", c_long),
        ("tick", c_long),
        ("ppsfreq", c_long),
        ("jitter", c_long),
        ("shift", c_int),
        ("stabil", c_long),
        ("jitcnt", c_long),
        ("calcnt", c_long),
        ("errcnt", c_long),
        ("stbcnt", c_long),
        ("tai", c_int),
        ("reserved", c_int * 11),
    )


# The process's own namespace, not a named library, so that a preloaded simulator takes the call.
_adjtimex = ctypes.CDLL(None, use_errno=True).adjtimex


def adjtimex(**fields: int) -> Timex:
    """Apply the fields that `modes` names, and return the kernel's values. With none, it only reads."""
    timex = Timex(**fields)
    # Any other result is the clock's state, such as 5 for unsynchronized.
    if _adjtimex(ctypes.byref(timex)) == -1:
        number = ctypes.get_errno()
        raise OSError(number, os.strerror(number))
    return timex
