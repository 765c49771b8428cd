"""The decisions of the daemon, with no I/O. `core.Engine` joins them; `actions` is its output."""
