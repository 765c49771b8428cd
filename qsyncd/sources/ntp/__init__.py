"""The NTPv4 client (RFC 5905), with interleaved mode (RFC 9769) and pools."""
