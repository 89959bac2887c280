"""One night as a printable page, and its events as CSV or EDF+ annotations."""
