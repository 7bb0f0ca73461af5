"""Speed, as ratios within one run. `make bench` runs it all, and ARGS="peers" one part."""

import os

# Before NumPy loads, so that every contender has one thread.
os.environ.update(
    dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
)
