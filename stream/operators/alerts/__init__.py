"""When somebody should look at a bed."""
