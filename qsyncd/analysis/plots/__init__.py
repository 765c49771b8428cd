"""Pictures. Every module here needs matplotlib, from the `analysis` extra."""
