"""The kernels of the design `successive`: one iteration, and the Newton solver inside it."""
