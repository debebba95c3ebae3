import pandas as pd
import pytest

import interference_pipeline as ip
from interference_pipeline_tests.world import CASES, refused


@pytest.fixture
def frame():
    return pd.read_csv(CASES / "stratified.csv", dtype=str)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("unit_id", "u0", "line 2: unit 'u0' is repeated"),
        ("outcome", "n/a", "line {line}: column 'outcome' has 'n/a'"),
        ("outcome", "inf", "(1 such row in all)"),
        ("outcome", "", "1 in treatment, 0 in control"),
        ("variant", "control", "cluster '{cluster}' is in the cluster arm but has both variants"),
        ("variant", "B", "line {line}: column 'variant' has 'B'"),
        ("arm", "unit", "cluster '{cluster}' is in both arms"),
        ("stratum", "other", "cluster '{cluster}' is in two strata"),
    ],
)
def test_a_faulty_row_is_named(frame, tmp_path, column, value, message):
    row = frame.query("arm == 'cluster' and variant == 'treatment'").index[-1]
    frame.loc[row, column] = value
    frame.to_csv(tmp_path / "t.csv", index=False)
    assert message.format(line=row + 2, cluster=frame.loc[row, "cluster_id"]) in refused(
        "analyze-table", tmp_path / "t.csv"
    )


def test_outside_units_are_never_analyzed(frame):
    outside = frame.head(9).assign(
        unit_id=list("abcdefghi"), arm="outside", variant=None, outcome="n/a"
    )
    outside.loc[:4, "cluster_id"] = "unsampled"
    assert ip.analyze(pd.concat([outside, frame])).p_value == pytest.approx(
        ip.analyze(frame).p_value
    )


def test_a_missing_column_gets_the_nearest_name(frame):
    with pytest.raises(ip.InterferenceError, match="Did you mean 'outcome'"):
        ip.analyze(frame, "outcomes")
