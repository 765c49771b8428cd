"""Run in the guest, as a GPS receiver and its gpsd: `gps_receiver.py LEAD_S`.

Its time is the raw clock's, which no daemon steers, and starts LEAD_S ahead of the system clock. At each
second it has QEMU's parallel port interrupt, which the kernel's pps_parport timestamps. A little later it
writes which second that was to shared memory. It prints its time less the raw clock's.
"""

import ctypes
import os
import struct
import sys
import time

STATUS, CONTROL = 0x379, 0x37A
INTERRUPT = bytes([0x1C])
"""Selected, initialized and with interrupts on. QEMU acknowledges each such write, as a printer would."""
SECOND_NS, SERIAL_DELAY_S = 10**9, 0.15


def raw_ns():
    return time.clock_gettime_ns(time.CLOCK_MONOTONIC_RAW)


def main():
    libc = ctypes.CDLL(None)
    libc.shmat.restype = ctypes.c_void_p
    address = libc.shmat(libc.shmget(0x4E545030, 96, 0o1600), None, 0)
    port = os.open("/dev/port", os.O_RDWR)
    origin_ns = time.time_ns() - raw_ns() + round(float(sys.argv[1]) * SECOND_NS)
    print(origin_ns, flush=True)
    while True:
        second = (raw_ns() + origin_ns) // SECOND_NS + 1
        due_ns = second * SECOND_NS - origin_ns
        time.sleep(max((due_ns - raw_ns()) / SECOND_NS * 0.9 - 0.01, 0))
        while raw_ns() < due_ns:
            time.sleep(0.002 if due_ns - raw_ns() > 10**7 else 0)
        os.pwrite(port, INTERRUPT, CONTROL)
        time.sleep(SERIAL_DELAY_S)
        os.pread(port, 1, STATUS)  # lowers the line
        now_s, now_ns = divmod(time.time_ns(), SECOND_NS)
        sample = struct.pack("@iiqiqiiiiiII", 1, 0, second, 0, now_s, now_ns // 1000, 0, -1, 3, 1, 0, now_ns)
        ctypes.memmove(address, sample, len(sample))


if __name__ == "__main__":
    main()
