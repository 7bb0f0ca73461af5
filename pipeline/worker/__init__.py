"""What runs on a worker: draw, design, score, encode."""
