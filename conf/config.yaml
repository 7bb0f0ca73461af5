# The top-level config. Every key's default and valid range come from the typed schema:
# `python -m pipeline run --help` lists them. A value written in this file replaces its default.
defaults:
  - schema
  - _self_
  - network: square
  - model: null
  - experiment: null

hydra:
  sweeper:
    params: {}  # if this were null, OmegaConf could not merge a sweep's parameters into it
