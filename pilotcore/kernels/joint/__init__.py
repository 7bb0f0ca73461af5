"""The kernels of the design `joint`: its cost, the gradient of that, and the descent."""
