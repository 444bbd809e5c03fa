"""How `kernel_sums` adds up weights that are known only within bounds.

certify    one segment's sum: bounds from the codes, then exact distances to a fresh sample of points
betting    what that sample proves
relative   weights relative to a nearby point's, where their own logarithms are too large for float64
weighted   the kernels, and interval arithmetic on weights
"""
