#!/bin/sh
set -eu

# Numba reads a cache only where it may also write, so the image's kernels are copied to such a place.
# /dev/shm is writable even on a read-only root. With no place at all, the kernels are compiled in memory.
if ! { mkdir -p "${NUMBA_CACHE_DIR:-}" && test -w "$NUMBA_CACHE_DIR"; } 2>/dev/null; then
    NUMBA_CACHE_DIR=$(mktemp -d /dev/shm/adadist-kernels.XXXXXX 2>/dev/null) || NUMBA_CACHE_DIR=
    export NUMBA_CACHE_DIR
fi
if [ -n "$NUMBA_CACHE_DIR" ]; then
    cp -R --update /opt/adadist/kernels/. "$NUMBA_CACHE_DIR"
fi

case "${1:-}" in
    adadist | bash | dask | python | sh) exec "$@" ;;
    *) exec adadist "$@" ;;
esac
