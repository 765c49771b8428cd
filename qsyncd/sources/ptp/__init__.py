"""IEEE 1588, for a port that only ever takes time. Section numbers are those of the 2008 edition."""
