"""From a fitted stock to harvest advice."""
