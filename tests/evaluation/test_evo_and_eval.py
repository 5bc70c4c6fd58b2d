"""The `eval` command, and evo's own tools on the same files."""

import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from made_up_motion import flight, moved, write_euroc, write_tum

from vio_gtsam._cli.evaluate import evaluate
from vio_gtsam._errors import InputError

BIN = Path(sys.executable).parent


def command(home, *words):
    home.mkdir(exist_ok=True)
    environment = os.environ | {"HOME": str(home), "MPLBACKEND": "Agg"}
    done = subprocess.run(
        [BIN / words[0], *words[1:]], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def files(folder, truth_hz=200):
    # The stamps are 2 ms apart: nearest and interpolated poses differ by far more than 1e-4 m.
    estimate = moved(flight(20, 0.002), (0.1, 0.2, 1), (1, 2, 3), scale=1.001, noise_m=0.001)
    return write_tum(folder / "estimate.tum", estimate), write_euroc(
        folder / "truth.csv", flight(truth_hz)
    )


def evo_rmse(folder, tool, *arguments):
    command(folder / "home", tool, "euroc", *arguments, "--save_results", folder / "evo.zip")
    return json.loads(zipfile.ZipFile(folder / "evo.zip").read("stats.json"))["rmse"]


@pytest.mark.parametrize(
    ("truth_hz", "evo_words", "key"),
    [
        (200, "evo_ape -a", "ate_rmse_m"),
        (10, "evo_ape -a", "ate_rmse_m"),
        (200, "evo_rpe -d 20 -u f -r angle_deg", "rpe_deg_per_s"),
        (200, "evo_rpe -d 1 -u m --pairs_from_reference", "rpe_m_per_m"),
    ],
)
def test_evo_gives_the_same_figures(tmp_path, truth_hz, evo_words, key):
    estimate, truth = files(tmp_path, truth_hz)
    evaluate(estimate, truth, out=tmp_path / "out")
    ours = json.loads((tmp_path / "out/evaluation.json").read_text())[key]
    tool, *options = evo_words.split()
    assert ours == pytest.approx(evo_rmse(tmp_path, tool, truth, estimate, *options), abs=1e-7)


def test_evo_res_reads_the_archives(tmp_path):
    for name in ("first", "second"):
        evaluate(*files(tmp_path), out=tmp_path / name)
    archives = sorted(tmp_path.glob("*/evo/ate_translation.zip"))
    command(tmp_path / "home", "evo_res", *archives, "--save_table", tmp_path / "table.csv")
    header, *rows = (line.split(",") for line in (tmp_path / "table.csv").read_text().splitlines())
    ate_m = json.loads((tmp_path / "first/evaluation.json").read_text())["ate_rmse_m"]
    assert [row[0] for row in rows] == ["first", "second"]
    assert float(rows[0][header.index("rmse")]) == pytest.approx(ate_m)


def test_eval_touches_no_home_and_loads_no_plotting(tmp_path):
    program = ("python", "-X", "importtime", BIN / "vio-gtsam", "eval", *files(tmp_path))
    done = command(tmp_path / "home", *program, "--align", "posyaw", "--out", tmp_path / "out")
    assert "(position-and-yaw-aligned), coverage 99." in done.stdout
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "evo.core.metrics" in loaded
    assert not loaded & {"matplotlib", "pandas", "evo.tools", "gtsam", "numba"}
    assert not list((tmp_path / "home").iterdir())


def test_eval_explains_bad_input_and_keeps_earlier_results(tmp_path):
    estimate, truth = files(tmp_path)
    later = write_tum(tmp_path / "later.tum", flight(from_s=50, to_s=55))
    evaluate(estimate, truth, out=tmp_path / "out")
    for arguments, words in [
        ({"estimate": later}, r"later\.tum against .* do not overlap"),
        ({"estimate": tmp_path / "absent.tum"}, r"absent\.tum"),
        ({"align": "yaw"}, "posyaw"),
        ({"assignments": ["dataset.start_s=5"]}, "does not apply"),
        ({"out": tmp_path / "out"}, "--overwrite"),
    ]:
        with pytest.raises(InputError, match=words):
            evaluate(**{"estimate": estimate, "groundtruth": truth} | arguments)
