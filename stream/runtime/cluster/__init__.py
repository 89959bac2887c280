"""Live beds and batch replays on Ray, which is an optional extra."""
