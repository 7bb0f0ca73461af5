"""The compiled inner loops, grouped by what they serve.

`successive`, `joint` and `fp` serve the designs of those names, `links` serves the scoring, and
`assignments` serves both. All are built from `algebra`, compiled by `compilation`, and kept on disk
where `cache` says. Importing this package or `cache` does not import numba.
"""
