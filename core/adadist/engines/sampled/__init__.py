"""The default engine: 8-bit codes with proved errors, in cells of near neighbours, in one of two layouts.

bands      p = 2: each point's codes lie together, leading directions first, and are read until it is decided
columns    any p: each coordinate's codes lie together, so that a query can read a fresh sample of them
"""
