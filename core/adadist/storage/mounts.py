"""Whether a folder is on a network file system, where deleting a mapped file kills its readers."""

import os
import re
from pathlib import Path

_SHARED = re.compile(r"nfs4?|cifs|smb3|ceph|lustre|gpfs|9p|virtiofs|vboxsf|fuse\..+")


def is_shared(folder: Path) -> bool:
    """Known only on Linux."""
    try:
        mounts = Path("/proc/self/mountinfo").read_text(errors="replace")
    except OSError:
        return False
    device = folder.stat().st_dev
    kinds = re.findall(rf"^\S+ \S+ {os.major(device)}:{os.minor(device)} .* - (\S+)", mounts, re.MULTILINE)
    return any(map(_SHARED.fullmatch, kinds))
