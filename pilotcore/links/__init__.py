"""From pilots to scores: estimates, moments, weights, powers and SE."""
