"""Seeded runs of the simulator with random mixes of faults, checked against what must hold in all of them."""
