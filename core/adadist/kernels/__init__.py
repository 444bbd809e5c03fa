"""Numba loops: arrays in, arrays out, no GIL. Internal.

    jit, lanes, power       how kernels are compiled, and explicit SIMD vectors
    pairs                   heaps and sorting
    exact, goal             float64 distances; what a query wants of the intervals (both engines)
    cells, axes, encode     the sampled engine's layout, and how it is written
    sweep                   its query loop, which calls planner (cost), draw (luck) and passes (bounds)
    nibble_scan, float_scan the loops that read codes
    sketch                  the ensemble engine's estimators
    text                    comparisons on stored ids and metadata

Kernels work on *levels*: the power of the distance that needs no root in the inner loop. That is the
squared distance at p = 2, the distance itself for 1 ≤ p < 2, and distance^p for p < 1.
"""
