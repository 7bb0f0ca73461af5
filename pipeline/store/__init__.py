"""The results folder. `layout` alone knows its names and its files' format."""
