"""Translating another time daemon's configuration into qsyncd's."""
