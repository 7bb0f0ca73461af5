"""Small dense linear algebra that allocates nothing, which all other kernels are built from."""
