"""The driver: it feeds batches to a pool of workers, and files what comes back."""
