"""The vocabulary that every layer shares: frames, messages, settings and saved state."""
