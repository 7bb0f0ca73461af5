"""Scoring assignments of orthogonal pilots, and annealing over them."""
