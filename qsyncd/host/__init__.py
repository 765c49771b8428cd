"""The host around the daemon: its service manager, its other time daemons, and its faults."""
