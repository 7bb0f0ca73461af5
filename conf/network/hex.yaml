# Hexagonal cells, wrapped around.
kind: hex
