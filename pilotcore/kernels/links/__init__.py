"""The kernels of the scoring: MMSE combiners, and estimation under correlated fading."""
