"""The compiled inner loops. Importing this package imports numba only through its modules."""
