"""Reading users' gains files: their formats, layouts and units. Start at `reading.read_gains`.

A *position* is one user in one drop. A *marker* is a number that stands for a missing link. A
*role* is what a column of labels names, such as `bs`. A *reading* is one way to understand a file,
with the keys that choose it. A *doubt* is a warning about a file that was read.
"""
