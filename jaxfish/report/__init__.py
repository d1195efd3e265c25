"""Advice as files that a manager can read."""
