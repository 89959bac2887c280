"""Stored nights as a reviewer has corrected them. Edits lie beside the automatic result, never over it."""
