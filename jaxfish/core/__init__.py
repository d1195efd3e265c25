"""What every layer shares: errors, statuses, runtime settings and the member-last layout."""
