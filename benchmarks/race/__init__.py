"""Races between qsyncd and other daemons in clknetsim, which knows each clock's true error."""
