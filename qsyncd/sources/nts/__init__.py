"""Network Time Security (RFC 8915). Only `fields` and `client` load a cryptographic library."""
