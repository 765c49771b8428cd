"""Sources of time: codecs and state machines that do no I/O. `base` is their contract."""
