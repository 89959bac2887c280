"""Alerts and the night's summary on a phone, through apprise."""
