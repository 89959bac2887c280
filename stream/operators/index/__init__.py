"""What the night adds up to: one AHI, and the oxygen figures."""
