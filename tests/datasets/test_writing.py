import openpyxl
import pandas as pd
import pytest

from nashgrid.datasets import builtin_cases, load_study, write_study
from nashgrid.datasets.kinds import find_kind
from nashgrid.datasets.settings import declared_keys
from nashgrid.errors import DataError
from tests.study_files import faults_of, write_files

pytestmark = pytest.mark.filterwarnings("error::nashgrid.errors.NashgridWarning")


def assert_same(copy, original):
    ignored = {"files", "random"}
    assert copy.settings.model_dump(exclude=ignored) == original.settings.model_dump(exclude=ignored)
    for name, table in original.tables.items():
        pd.testing.assert_frame_equal(
            copy.tables[name].reset_index(drop=True), table.reset_index(drop=True), check_exact=True
        )


@pytest.mark.parametrize(
    ("case", "excel"),
    [(case, False) for case in builtin_cases()] + [(case, True) for case in ("microgrids-6", "feeder-37", "coupled-3")],
)
def test_a_written_case_reads_back_the_same_and_explains_itself(tmp_path, case, excel):
    path = write_study(case, tmp_path / "new", excel)
    original, text = load_study(case), path.read_text("utf-8")
    assert_same(load_study(path.parent), original)
    kind = find_kind(original.kind)
    for key, _ in declared_keys(kind.settings):
        assert f"{key.rpartition('.')[2]} = " in text
    for table in kind.tables:
        assert all(f"# - {column.name}: " in text for column in table.columns)


@pytest.mark.parametrize("excel", [False, True])
def test_names_stay_text(tmp_path, excel):
    write_files(
        tmp_path / "own",
        microgrids="name\n=1+1\n007\n",
        generators='name,microgrid,max_power\n"@Café, ""old""",=1+1,1.125\n',
        demand="time,=1+1,007\n2025-10-26 02:30+02:00,1,2\n2025-10-26 02:00+01:00,3,4\n",
    )
    write_study(tmp_path / "own", tmp_path / "copy", excel)
    assert_same(load_study(tmp_path / "copy"), load_study(tmp_path / "own"))
    if excel:
        assert openpyxl.load_workbook(tmp_path / "copy/tables.xlsx")["microgrids"]["A2"].data_type == "s"
    else:
        assert (tmp_path / "copy/microgrids.csv").read_text().splitlines()[1] == "'=1+1,"


def test_nothing_is_overwritten(tmp_path):
    (tmp_path / "cost.csv").write_text("mine")
    with pytest.raises(DataError, match=r"already holds 'cost\.csv'"):
        write_study("coupled-3", tmp_path)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("cost.csv", "mine")]


def test_a_seed_does_not_silently_replace_written_tables(tmp_path):
    write_study("tasks-14", tmp_path)
    assert "tasks.csv: the same table also comes from the tasks of [random]" in faults_of(tmp_path, {"random.seed": 1})
