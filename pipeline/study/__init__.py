"""What to compute: keys, sweeps, settings, drops and the checked plan."""
