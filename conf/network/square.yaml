# Square cells, wrapped around.
kind: square
