"""The kernels that score a link: MMSE combiners, and estimation under correlated fading."""
