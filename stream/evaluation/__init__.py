"""Agreement between the engine's records and reference labels."""
