"""The work behind the commands that nothing else uses."""
