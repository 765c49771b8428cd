"""The NTP server beside chronyd and ntpd-rs."""
