"""The formats of particular devices and programs, one to a file."""
