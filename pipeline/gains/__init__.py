"""Users' gains files: their formats, layouts and units. `reading.read_gains` is the way in."""
