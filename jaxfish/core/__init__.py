"""What every room shares: errors, statuses, precision, distributions and text."""
