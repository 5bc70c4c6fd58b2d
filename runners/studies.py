"""Runs the studies, and refreshes results/studies/ and the tables in docs/studies.md.

Usage: python runners/studies.py [NAME...]
The real tracks are scored against $VIO_GTSAM_DATA/v101_groundtruth.csv, if that exists.
"""

import os
import re
import shutil
import sys
import tempfile
import time
from pathlib import Path

import vio_gtsam

ROOT = Path(__file__).resolve().parents[1]
PAGE, FIGURES = ROOT / "docs" / "studies.md", ROOT / "results" / "studies"
NAMES = "gauge", "weights", "covariance", "observability", "consistency", "bundle-adjustment"


def refresh(name: str) -> None:
    truth = Path(os.environ.get("VIO_GTSAM_DATA", "")) / "v101_groundtruth.csv"
    with tempfile.TemporaryDirectory() as out:
        groundtruth = truth if name == "gauge" and truth.is_file() else None
        vio_gtsam.run_study(name, out=out, groundtruth=groundtruth)
        for figure in Path(out).glob("*.png"):
            shutil.copy(figure, FIGURES)
        _, _, table = Path(out, "headline.md").read_text(encoding="utf-8").partition("\n\n")
    old_table = re.compile(rf"(?<=<!-- runners/studies.py: {name} -->\n)(\|.*\n)*")
    page = old_table.sub(lambda _: table, PAGE.read_text(encoding="utf-8"))
    PAGE.write_text(page, encoding="utf-8")


if __name__ == "__main__":
    FIGURES.mkdir(parents=True, exist_ok=True)
    for name in sys.argv[1:] or NAMES:
        began_s = time.perf_counter()
        refresh(name)
        print(f"{name}: {time.perf_counter() - began_s:.0f} s")
