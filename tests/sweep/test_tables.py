import csv
import io

from vio_gtsam._config.schema import Config
from vio_gtsam._sweep.plan import Job
from vio_gtsam._sweep.row import Row
from vio_gtsam._sweep.tables import Comparison


def entry(sequence, variant, ate_m, **varied):
    row = Row("completed", "", {"ate_rmse_m": ate_m}) if ate_m else Row("failed", "no\nIMU")
    return Job(sequence, variant, varied, Config()), row


def test_a_variant_that_failed_somewhere_has_no_mean():
    ates = {("one", "a"): 0.1, ("one", "b"): 0.05, ("two", "a"): 0.3, ("two", "b"): None}
    comparison = Comparison([entry(*key, ate_m) for key, ate_m in ates.items()])
    assert comparison.tables()["ATE (m) by sequence"].as_markdown("").splitlines()[4:] == [
        "| one | 0.1000 | **0.0500** |",
        "| two | **0.3000** | failed |",
        "| Mean | **0.2000** | - |",
    ]
    assert comparison.as_text().endswith("two, b: failed. no IMU")


def test_seeds_are_averaged_in_the_table_and_apart_in_the_csv():
    ates = enumerate([0.1, 0.3, None])
    comparison = Comparison([entry("sim", "a", ate, **{"simulation.seed": i}) for i, ate in ates])
    (table,) = comparison.tables().values()
    assert table.rows == [["a", "2 completed, 1 failed", "0.2000 ± 0.1414"]]
    rows = list(csv.DictReader(io.StringIO(comparison.as_csv())))
    assert [(r["simulation.seed"], r["ate_rmse_m"]) for r in rows] == [
        ("0", "0.1"),
        ("1", "0.3"),
        ("2", ""),
    ]


def test_names_stay_text_in_every_format():
    comparison = Comparison([entry("=1+1,x", "a_b|<i>&50%", 0.1, offset=-2)])
    (row,) = csv.DictReader(io.StringIO(comparison.as_csv()))
    assert (row["sequence"], row["offset"]) == ("'=1+1,x", "-2")
    assert r"a\_b\|\<i\>\&50%" in comparison.as_markdown()
    assert r"a\_b\textbar{}\textless{}i\textgreater{}\&50\%" in comparison.as_latex()
