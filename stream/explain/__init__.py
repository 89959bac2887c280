"""Which stretches of signal drove a model's output."""
