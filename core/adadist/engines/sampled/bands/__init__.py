"""The layout for ℓ2 and cosine that is read a little at a time: each point's codes lie together.

build      spectrum (which rotation), rotation (how to apply it) and encode (codes), as `layout` describes
engine     scan (each cell), cascade (each plane of codes) and finish (all n answers)
cascade    bounds (the proof's terms), on line_scan (the loop that reads codes)
"""
