"""Uniform weights: the paper's Algorithm 1 in `ratio.py`, and running it on a live graph."""
