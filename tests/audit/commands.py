"""Runs `adadist audit` in this process, which spares each test the imports and lets its probes be seeded."""

import io
import sys
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest

from adadist.audit import probe
from adadist_service.cli import main

BROKEN = 3


def audit(*arguments):
    out, err, argv = io.StringIO(), io.StringIO(), ["adadist", "audit", *map(str, arguments)]
    with (
        mock.patch.object(sys, "argv", argv),
        mock.patch("adadist.audit.probe", partial(probe, rng=np.random.default_rng(0))),
        redirect_stdout(out),
        redirect_stderr(err),
        pytest.raises(SystemExit) as ended,
    ):
        main()
    return SimpleNamespace(status=ended.value.code, out=out.getvalue(), err=err.getvalue())
