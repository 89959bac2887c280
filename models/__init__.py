"""Networks, training and export. Runs from a checkout; only `weights/` ships."""
