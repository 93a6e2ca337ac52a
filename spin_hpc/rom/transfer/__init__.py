"""A small model of a linear equation's transfer function, for `reduce`.

interpolate.py  a Galerkin model that matches the full one at a few frequencies. Start here
truncate.py     the fewest of its balanced states that keep the tolerance over the band
response.py     a small model's poles and frequency response, and the frequencies that show it
"""
