"""The oximeter: which readings can be believed, and desaturations."""
