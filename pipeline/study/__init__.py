"""What to compute: keys, sweeps, users' designs and files, and the checked plan."""
