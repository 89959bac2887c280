"""Flow and belts: apneas and hypopneas."""
