"""Likelihood, estimation, uncertainty and diagnostics."""
