"""The results folder. `folder` knows its files' names, and `parts` their format."""
