"""Delimited text, as apps and spreadsheets save it."""
