"""The layout that can be sampled: within a cell, each coordinate's codes lie together.

build      shape (axes and stretches) and encode (codes), in the layout of `cells`
engine     scan (each cell), tighten (each pass), which asks cost_model, sampling and bounds
scan       shared_pass, for a batch that needs every code
bounds     weights, nibble_scan and float_scan: the loops that read codes
"""
