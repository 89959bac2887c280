"""Records, traces and each bed's state on disk, in one SQLite file."""
