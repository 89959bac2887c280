"""Samples in, records out: intake, a bed, its graph, and many beds. No I/O and no wall clock."""
