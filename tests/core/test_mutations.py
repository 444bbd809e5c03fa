"""`make mutants` is too slow for every run, so this keeps its list in step with the source."""

from pathlib import Path

from tests.mutations import MUTANTS

ROOT = Path(__file__).parents[2]


def test_each_mutant_changes_one_place_and_names_a_test():
    stale = []
    for mutant in MUTANTS:
        source = (ROOT / "core" / "adadist" / mutant.file).read_text("utf-8")
        compile(source.replace(mutant.old, mutant.new), mutant.file, "exec")
        file, name = mutant.test.split("::")
        if source.count(mutant.old) != 1 or f"def {name}(" not in (ROOT / file).read_text("utf-8"):
            stale.append(mutant)
    assert not stale, "\n".join(map(str, stale))
