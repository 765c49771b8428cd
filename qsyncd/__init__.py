"""A Linux clock-synchronization daemon for NTP and PTP, with a switched PI servo.

The public Python API is what this module, `qsyncd.servo`, `qsyncd.sim` and `qsyncd.analysis` list in
`__all__`. Every other module may change between releases.
"""

from qsyncd.clockbound.reader import Interval, now
from qsyncd.clockbound.segment import ClockStatus

__all__ = ["ClockStatus", "Interval", "now"]
__version__ = "0.5.0"
