"""The driver that runs the engine on real sockets and a real clock."""
