"""Ways in which an index folder goes bad. Each returns the words that its refusal must contain."""

import json


def _largest_file(folder):
    generation = json.loads((folder / "manifest.json").read_text())["generation"]
    return max(folder.glob(f"*.{generation}.bin"), key=lambda path: path.stat().st_size)


def _replace(path, content):
    path.unlink()  # not in place: a running server may have the old file mapped
    path.write_bytes(content)


def truncate(folder):
    path = _largest_file(folder)
    _replace(path, path.read_bytes()[:-1])
    return path.name, "truncated"


def flip_a_bit(folder):
    path = _largest_file(folder)
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    _replace(path, content)
    return path.name, "altered"


def leave_an_lfs_pointer(folder):
    path = _largest_file(folder)
    _replace(path, b"version https://git-lfs.github.com/spec/v1\noid sha256:%s\nsize 48000\n" % (b"0" * 64))
    return path.name, "LFS pointer"


def make_newer(folder):
    path = folder / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"version": 999}))
    return path.name, "newer"


def remove_a_file(folder):
    path = _largest_file(folder)
    path.unlink()
    return path.name, "missing"


DAMAGES = [truncate, flip_a_bit, leave_an_lfs_pointer, make_newer, remove_a_file]
