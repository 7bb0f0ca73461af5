"""One drop of users: where they stand, their gains, and how their channels fade."""
