"""Any verb over many parameter sets: sampling, statistics and sensitivity."""
