import random
import runpy
from pathlib import Path

import pytest

from vio_gtsam import Config, InputError, load_config
from vio_gtsam._config.ignored import warn_of_idle_settings
from vio_gtsam._config.loading import PRESETS, parse_overrides
from vio_gtsam._config.printing import as_explained_yaml, as_yaml
from vio_gtsam._config.schema import SETTINGS

ROOT = Path(__file__).resolve().parents[2]


def saved(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    return path


def test_each_layer_overrides_the_one_before(tmp_path):
    saved(tmp_path / "base.yaml", "gauge: {mode: free, prior_weight: 1}\nsmoother: {window: 4}")
    top = saved(tmp_path / "top.yaml", "extends: base.yaml\ngauge.prior_weight: 2\nimu:\n")
    preset = saved(tmp_path / "preset.yaml", "smoother: {window: 5}\nimu: {noise_scale: 6}")
    config = load_config(top, {"imu.noise_scale": 7}, [preset])
    assert (config.gauge.mode, config.gauge.prior_weight) == ("free", 2)
    assert (config.smoother.window, config.imu.noise_scale) == (5, 7)


def test_paths_are_relative_to_the_file_that_gives_them(tmp_path, monkeypatch):
    saved(tmp_path / "rigs/base.yaml", "dataset: {calibration: rig.yaml}")
    saved(tmp_path / "runs/top.yaml", "extends: ../rigs/base.yaml\ndataset: {path: flight}")
    monkeypatch.chdir(tmp_path)
    dataset = load_config("runs/top.yaml", {"dataset.groundtruth": "truth.csv"}).dataset
    assert dataset.calibration == tmp_path / "rigs/rig.yaml"
    assert dataset.path == tmp_path / "runs/flight"
    assert dataset.groundtruth == tmp_path / "truth.csv"


def test_a_folder_wins_over_a_short_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulation = load_config("sim")
    assert simulation.dataset.path == Path("sim")
    (tmp_path / "sim").mkdir()
    assert load_config("sim").dataset.path == tmp_path / "sim"
    assert load_config(simulation) == simulation


def test_a_preset_keeps_the_recording(tmp_path):
    config = load_config(tmp_path, presets=[ROOT / "config/gauge_free.yaml"])
    assert (config.dataset.path, config.gauge.mode) == (tmp_path, "free")


@pytest.mark.parametrize("name", [path.stem for path in PRESETS.glob("*.yaml")])
def test_a_packaged_preset_can_be_extended(tmp_path, name):
    extended = load_config(saved(tmp_path / "a.yaml", f"extends: {name}"))
    assert extended == load_config(presets=[name])
    assert extended.model_fields_set


@pytest.mark.parametrize("file", sorted(ROOT.glob("config/*_*.yaml")), ids=lambda file: file.stem)
def test_an_install_has_the_configs_as_presets(file):
    assert load_config("sim", presets=[file]) == load_config("sim", presets=[file.stem])


@pytest.mark.parametrize("name", ["take #2", "07", "1e3", "2024.10", "no", "a: b", "[x]", "it's"])
def test_a_path_is_taken_as_typed(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    config = load_config(None, parse_overrides([f"mapping.load={name}"]))
    assert config.mapping.load == tmp_path / name


@pytest.mark.parametrize("text", ["dataset: {path: 07}", "dataset.path: 07", "dataset.path: '07'"])
def test_a_file_may_name_a_folder_by_a_number(tmp_path, text):
    config = load_config(saved(tmp_path / "a.yaml", f"{text}\nsmoother.window: 07\n---\n"))
    assert (config.dataset.path, config.smoother.window) == (tmp_path / "07", 7)
    assert load_config(config, parse_overrides(["dataset.path=null"])).dataset.path is None


@pytest.mark.parametrize(
    ("setting", "idle", "used"),
    [
        ({"gauge.prior_weight": 1}, {"gauge.mode": "fixed"}, {}),
        ({"gnss.antenna_m": [0, 0, 1]}, {}, {"gnss.enabled": True}),
        ({"mapping.refine": False}, {}, {"mapping.enabled": True}),
        ({"zero_velocity.sigma_m_s": 0.1}, {"zero_velocity.enabled": False}, {}),
    ],
)
def test_a_setting_without_effect_is_named(caplog, setting, idle, used):
    warn_of_idle_settings(load_config(None, setting | used))
    assert not caplog.messages
    warn_of_idle_settings(load_config(None, setting | idle))
    assert [message.split()[0] for message in caplog.messages] == [*setting]


@pytest.mark.parametrize("mode", ["fixed", "prior", "free"])
def test_gauge_files(mode):
    assert load_config(ROOT / f"config/gauge_{mode}.yaml").gauge.mode == mode


def test_a_cycle_is_named(tmp_path):
    saved(tmp_path / "b.yaml", "extends: a.yaml")
    with pytest.raises(InputError, match=r"cycle: \S+a.yaml -> \S+b.yaml -> \S+a.yaml"):
        load_config(saved(tmp_path / "a.yaml", "extends: b.yaml"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("smoother: {windw: 5}", "smoother.windw. Did you mean smoother.window"),
        ("window: 5", "Did you mean smoother.window"),
        ("guage: {mode: free}", "Did you mean gauge"),
        ("extend: fast", "Did you mean extends"),
        ("gauge: free", "gauge is a group of settings.*gauge.mode"),
        ("gauge: {mode: loose}", "gauge.mode is 'loose'.*'fixed', 'prior' or 'free'"),
        ("gauge: {prior_weight: 1e15}", "gauge.prior_weight.*gauge.mode: fixed"),
        ("imu: {noise_scale: .nan}", "imu.noise_scale.*finite"),
        ("imu: {noise_scale: yes}", "imu.noise_scale is True"),
        ("calibration: {estimate_extrinsics: 7}", "'auto', or should be a valid boolean"),
        ("dataset: {cameras: [0, left]}", "dataset.cameras is"),
        ("extends: quick", "quick is neither a YAML file nor a preset"),
        ("- 1", "expected `key: value`"),
        ("gauge: {mode: free}\ngauge.mode: fixed", "gauge.mode is given twice"),
    ],
)
def test_an_error_names_the_file_and_the_key(tmp_path, text, message):
    saved(tmp_path / "bad.yaml", text)
    with pytest.raises(InputError, match=f"bad.yaml: .*{message}"):
        load_config(saved(tmp_path / "top.yaml", "extends: bad.yaml"))


def test_set_values_are_yaml():
    texts = ["gauge.prior_weight=1e6", "dataset.cameras=[0]", "smoother={fej: false}"]
    config = load_config(None, parse_overrides(texts))
    assert config.gauge.prior_weight == 1e6
    assert config.dataset.cameras == (0,)
    assert config.smoother.fej is False
    with pytest.raises(InputError, match="KEY=VALUE"):
        parse_overrides(["gauge.mode"])


@pytest.mark.parametrize("printed", [as_yaml, as_explained_yaml])
@pytest.mark.parametrize("source", [None, "sim", "v101", "/data/é: #1, 'take' 2"])
def test_a_printed_config_loads_as_itself(tmp_path, printed, source):
    overrides = {"gauge.prior_weight": 1e-5, "simulation.dark_s": [[1, 2]]}
    config = load_config(source, overrides | {"dataset.topics.imu": "1e3"})
    assert load_config(saved(tmp_path / "config.yaml", printed(config))) == config


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_saved_on_windows(tmp_path, encoding):
    text = as_explained_yaml(Config()).replace("\n", "\r\n")
    (tmp_path / "config.YML").write_bytes(text.encode(encoding))
    assert load_config(tmp_path / "config.YML") == Config()


def test_any_value_gives_a_config_or_our_own_error(tmp_path):
    values = ["", "-1", "0", "1e400", "9" * 400, "x", '"\\0"', "~x", "[]", "[[1]]", "{a: 1}", "no"]
    values += ["{1: 2}", "!!binary aGk=", "!!set {a}", "x" * 5000]
    rng, loaded = random.Random(0), 0
    for key in [*SETTINGS, "extends", "extends", "extends", "gauge", "1", "null"]:
        for value in rng.sample(values, 6):
            try:
                config = load_config(saved(tmp_path / "a.yaml", f"{key}: {value}"))
            except InputError as error:
                assert "a.yaml" in str(error)
            else:
                loaded += isinstance(config, Config)
    assert loaded > 0


def test_every_setting_is_explained():
    assert [key for key, field in SETTINGS.items() if not field.description] == []


def test_the_manual_is_current():
    runner = runpy.run_path(str(ROOT / "runners/configuration_page.py"))
    page = runner["PAGE"].read_text(encoding="utf-8")
    assert page == runner["current_page"](), "run: python runners/configuration_page.py"


def test_a_choice_may_be_written_in_any_case():
    config = load_config(None, parse_overrides(["gauge.mode=FREE", "dataset.imu_axes=[Y,-X,z]"]))
    assert (config.gauge.mode, config.dataset.imu_axes) == ("free", ("y", "-x", "z"))
