"""What a source and a sink share."""
