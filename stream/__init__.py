"""apneastream."""
