import base64
import os
import re
import subprocess
import sys
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from made_up_motion import flight, moved, rows_of

from vio_gtsam._config.schema import EvaluationSettings
from vio_gtsam._errors import InputError
from vio_gtsam._estimator.graph.calibration import (
    CalibrationEstimate,
    CalibrationVariable,
    EstimatedPart,
)
from vio_gtsam._estimator.results import Estimate, Event, Frames, Landmarks, Status
from vio_gtsam._evaluation.metrics import evaluate
from vio_gtsam._report.live import LiveView
from vio_gtsam._report.plotting import ORANGE, RED
from vio_gtsam._report.run_data import Doubt, JudgedFixes, RunData, SampleFrame
from vio_gtsam._report.run_page import write_run_report
from vio_gtsam._report.run_verdict import verdict
from vio_gtsam.cameras import RadialTangential
from vio_gtsam.sensors import Camera, EarthTrajectory, ImuNoise, Rig, State, TrackedFrame

HOSTILE = '<script>alert("$\\x$")</script>'
RIG = Rig((Camera(RadialTangential((64, 48), 50, 50, 32, 24), np.eye(4)),), ImuNoise(1, 1, 1, 1))
IMAGE = np.arange(48 * 64, dtype=np.uint8).reshape(48, 64)
TRACKS = TrackedFrame(0, np.zeros(2, int), np.arange(2), np.array([[10.0, 10], [40, 30]]))


def run_data(scale=1.0):
    truth = flight(5)
    n = len(truth) - 10
    estimate = moved(rows_of(truth, slice(10, None)), (0, 0, 2), (1, 2, 3), scale, noise_m=0.001)
    biases = np.full((n, 3), 0.01)
    variables = [CalibrationVariable(name, 0.0, 1.0) for name in ("first", "second", "third")]
    parts = [EstimatedPart(each, np.ones(1), np.full(1, 0.01), True) for each in variables]
    calibration = CalibrationEstimate(RIG, *np.zeros((2, 1, 3)), 0.0, _parts=tuple(parts))
    status = [Status.INITIALISING] * 10 + [Status.TRACKING] * n
    return RunData(
        name="flight",
        config_yaml="gauge:\n  mode: prior\n",
        rig=RIG,
        frames=Frames(
            truth.t_ns, np.array(status), np.zeros(100, bool), np.full(100, 80), np.full(100, 70)
        ),
        trajectory=replace(estimate, gyro_bias_rad_s=biases, accel_bias_m_s2=biases),
        covariance=np.tile(1e-4 * np.eye(6), (n, 1, 1)),
        wall_s=2.0,
        stage_seconds={"tracking": 1.0, "smoother": 0.5},
        calibrations=[(int(t_ns), calibration) for t_ns in estimate.t_ns[::30]],
        samples=[SampleFrame([replace(TRACKS, t_ns=int(truth.t_ns[50]))], IMAGE)],
        groundtruth=truth,
        evaluation=evaluate(estimate, truth, EvaluationSettings()),
    )


class Page(HTMLParser):
    def __init__(self, folder, data):
        super().__init__()
        self.text, self.tags, self.pictures = "", set(), {}
        write_run_report(folder, data)
        self.feed((folder / "report.html").read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if tag == "img":
            svg = dict(attributes)["src"].removeprefix("data:image/svg+xml;base64,")
            self.pictures[dict(attributes)["alt"]] = ElementTree.fromstring(base64.b64decode(svg))

    def handle_data(self, text):
        self.text += text + " "


def test_the_page_is_whole_offline_and_keeps_names_as_text(tmp_path):
    data = run_data()
    events = [Event(int(data.frames.t_ns[10]), "initialised", HOSTILE)]
    data = replace(data, name=HOSTILE, config_yaml=HOSTILE, warnings=[HOSTILE], events=events)
    with matplotlib.rc_context({"font.size": 31, "text.usetex": True}):
        page = Page(tmp_path, data)
        assert matplotlib.rcParams["font.size"] == 31
    assert not page.tags & {"script", "link", "iframe"}
    assert page.text.count(HOSTILE) == 5
    assert page.text.index(f"{data.evaluation.ate_rmse_m:.4f} m") < page.text.index("Trajectory")
    assert re.search(r"Coverage 90\.0% .* Real-time factor 9\.9×", page.text)
    assert "100% of the position errors and 100% of the rotation errors" in page.text
    assert len(page.pictures) == 14
    for name in ("trajectory.png", "error.png"):
        assert (tmp_path / name).read_bytes().startswith(b"\x89PNG")


def test_without_ground_truth_it_shows_the_path_and_its_uncertainty(tmp_path):
    page = Page(tmp_path, replace(run_data(), groundtruth=None, evaluation=None, calibrations=()))
    assert "Final uncertainty 0.0520 m" in page.text
    assert {"From above", "Position, along the world's axes"} <= set(page.pictures)
    assert not (tmp_path / "error.png").exists()


def test_it_shows_the_fixes_the_doubts_and_every_camera(tmp_path):
    data = replace(run_data(), groundtruth=None, evaluation=None, calibrations=())
    t_ns, eyes = data.trajectory.t_ns, np.tile(np.eye(3), (len(data.trajectory), 1, 1))
    north, east, up = np.linspace([48, 11, 500], [48.001, 11, 500], len(t_ns)).T
    places = np.array([[48, 11, np.nan], [48.0005, 11, 500], [48, 11.0005, 500], [0, 0, 0]])
    second = SampleFrame([replace(data.samples[0].tracks[0], camera=np.ones(2, int))], None, 1)
    data = replace(
        data,
        rig=replace(RIG, cameras=RIG.cameras * 2),
        samples=[*data.samples, second],
        doubts=[Doubt(2.0, 3.5, HOSTILE)],
        readings={"gnss": {"used": 2, "rejected": 2}},
        earth=EarthTrajectory(t_ns, north, east, up, eyes, eyes),
        fixes=JudgedFixes(places, np.array(["used", "used", "rejected", "rejected"])),
    )
    page = Page(tmp_path, data)
    assert "Of 4 fixes, 2 were used and 2 rejected" in page.text
    assert "1 fixes lie beyond the plot" in page.text
    assert f"{HOSTILE} 2.0 3.5" in page.text and "script" not in page.tags
    assert RED in ElementTree.tostring(page.pictures["The fixes over the path"], "unicode")
    assert ORANGE in ElementTree.tostring(page.pictures["From above"], "unicode")
    assert sum(caption.startswith("Camera ") for caption in page.pictures) == 2


def test_a_bad_run_does_not_look_good():
    good = run_data()
    for data, words in [
        (good, 'good"><strong>Tracking was never lost'),
        (replace(run_data(scale=3), outcome="diverged"), 'bad"><strong>The estimate is far'),
        (replace(good, outcome="lost"), 'bad"><strong>Tracking was lost when'),
        (replace(good, outcome="recovered"), 'bad"><strong>Tracking was lost and'),
        (replace(good, outcome="unreliable"), 'bad"><strong>The run is unreliable'),
        (
            replace(good, doubts=[Doubt(1, 3, "")]),
            'doubtful"><strong>Tracking was never lost, but 2',
        ),
        (replace(good, trajectory=rows_of(good.trajectory, slice(0))), "never initialised"),
    ]:
        assert words in verdict(data)[0]


def test_pages_load_neither_pyplot_nor_evos_settings():
    program = "import sys, vio_gtsam._report.run_page, vio_gtsam._sweep.page; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "matplotlib.figure" in loaded
    assert not {"matplotlib.pyplot", "evo.tools.settings"} & set(loaded)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems always have a screen")
def test_without_a_screen_the_view_is_saved(tmp_path, monkeypatch):
    rerun = pytest.importorskip("rerun")
    rerun.set_strict_mode(True)
    for name in {"DISPLAY", "WAYLAND_DISPLAY"} & set(os.environ):
        monkeypatch.delenv(name)
    view, truth = LiveView(RIG, tmp_path / "view.rrd"), flight(6)
    for t_ns, T in zip(truth.t_ns.tolist(), truth.T_world_body, strict=True):
        estimate = Estimate(t_ns, Status.TRACKING, State(t_ns, T, *np.zeros((3, 3))))
        view.show(estimate, TRACKS, [IMAGE], Landmarks(np.arange(3), np.eye(3)))
    view.close()
    saved = (tmp_path / "view.rrd").read_bytes()
    for entity in ("body/camera/image", "body/camera/tracks", "landmarks", "path/1"):
        assert f"world/{entity}".encode() in saved


def test_without_rerun_the_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "rerun", None)
    with pytest.raises(InputError, match=r"vio-gtsam\[view\]"):
        LiveView(RIG, tmp_path / "view.rrd")
