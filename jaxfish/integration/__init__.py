"""The one door to Diffrax."""
