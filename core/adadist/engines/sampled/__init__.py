"""The default engine: coordinates drawn afresh for each query.

build      partition (cells), shape (axes and stretches), encode (codes), in the layout of `cells`
engine     scan (each cell), tighten (each pass), which asks cost_model, sampling and bounds
bounds     weights, nibble_scan and float_scan: the loops that read codes
"""
