"""Equilibria, stability, reference points, the optimal steady state and continuation."""
