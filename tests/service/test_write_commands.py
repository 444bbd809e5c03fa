"""The commands that change a folder."""

import json
import shutil
from pathlib import Path

import numpy as np

from adadist import Index
from tests.servers import run_cli

STORED = Path(__file__).parents[1] / "core" / "stored"


def test_add_checks_every_row_first_and_matches_columns_by_name(tmp_path):
    folder, file = tmp_path / "index", tmp_path / "points.csv"
    file.write_text("id,x,y,kind\na,1,2,old\nb,3,4,old\n")
    assert run_cli("build", file, "--out", folder, "--metric", "cosine").returncode == 0
    file.write_text("kind,y,x,id\nnew,6,5,b\nnew,8,7,c\nnew,0,0,d\n")
    refused = run_cli("add", folder, file)
    assert (refused.returncode, "line 4" in refused.stderr, "zero vector" in refused.stderr) == (
        1,
        True,
        True,
    )
    assert Index.open(folder).vector("b").tolist() == [3, 4]

    assert "left out 1 of 3" in run_cli("add", folder, file, "--skip-bad-rows").stderr
    points = Index.open(folder).get(list("abc"), vectors=True)
    assert [point.vector.tolist() for point in points] == [[1, 2], [5, 6], [7, 8]]
    assert "2 points" in run_cli("delete", folder, "--filter", '{"kind": "new"}').stdout
    facts = json.loads(run_cli("info", folder, "--json").stdout)
    assert (facts["count"], facts["unsealed"]) == (1, 0)
    assert facts["deleted"] > 0


def test_a_format_1_index_takes_rows_without_ids_only_when_told_how(tmp_path):
    folder, file = shutil.copytree(STORED / "v1-l2", tmp_path / "index"), tmp_path / "more.npy"
    old = Index.open(folder)
    np.save(file, np.ones((2, old.dimension)))
    assert "--id-prefix" in run_cli("add", folder, file).stderr
    assert run_cli("add", folder, file, "--id-prefix", "new-").returncode == 0
    assert "is now in the current format" in run_cli("upgrade", folder).stdout
    assert Index.open(folder).ids() == [*old.ids(), "new-0", "new-1"]
