"""Scenario files, catch tables and saved results."""
