"""Optimal control: one driver, and the solvers that it runs."""
