"""Fuzz targets. Each module has `SEEDS`, a list of inputs, and `check(data)`, which must never raise."""
