from pathlib import Path

import pytest

from vio_gtsam._config.loading import load_config
from vio_gtsam._errors import InputError
from vio_gtsam._sweep.plan import default_plan, plan, warn_of_replaced
from vio_gtsam._sweep.variations import read_variations

CONFIGS = Path(__file__).resolve().parents[2] / "config"


def jobs_of(*vary, sources=("sim",), seeds=None, add=()):
    configs = [(str(source), load_config(source)) for source in sources]
    variations = read_variations(vary, seeds)
    if vary:
        return plan(configs, variations, add)
    return default_plan(configs, variations, add, lambda _: False)


def test_the_gauges_are_compared_by_default_for_each_seed():
    chosen = [(job.config.gauge.mode, job.config.simulation.seed) for job in jobs_of(seeds=2)]
    assert chosen == [(mode, seed) for mode in ("fixed", "prior", "free") for seed in (0, 1)]


def test_configs_keep_their_own_gauges_or_are_told(caplog):
    sources = [(mode, load_config(CONFIGS / f"gauge_{mode}.yaml")) for mode in ("fixed", "prior")]
    jobs = jobs_of(sources=[CONFIGS / f"gauge_{mode}.yaml" for mode, _ in sources])
    assert [job.config.gauge.mode for job in jobs] == ["fixed", "prior"]
    warn_of_replaced(sources, jobs)
    assert not caplog.messages
    alone = default_plan(sources[:1], {}, (), lambda _: False)
    warn_of_replaced(sources, alone)
    assert len(alone) == 3
    assert "gauge.mode is varied, in place of the fixed" in caplog.text


def test_varied_paths_are_taken_as_typed():
    jobs = jobs_of("mapping.load=07, take #2,null")
    assert [job.varied["mapping.load"] for job in jobs] == ["07", "take #2", None]


def test_values_are_yaml_and_every_combination_is_run():
    jobs = jobs_of("dataset.cameras=[0],[0,1]", "gauge.prior_weight=1e2, 1e8", sources=["v101"])
    chosen = [(job.config.dataset.cameras, job.config.gauge.prior_weight) for job in jobs]
    assert chosen == [((0,), 1e2), ((0,), 1e8), ((0, 1), 1e2), ((0, 1), 1e8)]
    assert jobs[0].variant == "dataset.cameras=[0] gauge.prior_weight=100"
    assert len({job.name for job in jobs}) == 4


def test_a_file_of_variations_has_paths_relative_to_itself(tmp_path):
    file = tmp_path / "sweep.yaml"
    file.write_text("smoother:\n  window: [6, 9]\ndataset.calibration: [rig.yaml, null]\n")
    chosen = [(j.config.smoother.window, j.config.dataset.calibration) for j in jobs_of(str(file))]
    assert chosen == [(window, rig) for window in (6, 9) for rig in (tmp_path / "rig.yaml", None)]


def test_a_folder_of_sequences_gives_each_once(tmp_path):
    for folder in ("hall/MH_01/mav0", "hall/MH_02/mav0", "V1_01/mav0", "notes"):
        (tmp_path / folder).mkdir(parents=True)
    for name in ("V1_01.zip", "V2_01.zip", "README.txt"):
        (tmp_path / name).touch()
    jobs = jobs_of("smoother.window=8", sources=[tmp_path], add=["other=/poses/{sequence}.tum"])
    found = {job.sequence: job.config.dataset.path.name for job in jobs}
    assert found == {"MH_01": "MH_01", "MH_02": "MH_02", "V1_01": "V1_01", "V2_01": "V2_01.zip"}
    assert (jobs[1].variant, jobs[1].external) == ("other", Path("/poses/V1_01.tum"))


def test_sequences_of_one_name_are_kept_apart(tmp_path):
    sources = [tmp_path / day / "walk" for day in ("monday", "friday")]
    for source in sources:
        (source / "mav0").mkdir(parents=True)
    assert [job.sequence for job in jobs_of("smoother.window=8", sources=sources)] == [
        str(source) for source in sources
    ]


@pytest.mark.parametrize(
    ("vary", "others", "words"),
    [
        (["gauge.mod=fixed,free"], {}, "Did you mean gauge.mode"),
        (["gauge.mode=fixed,loose"], {}, "loose"),
        (["gauge.mode"], {}, "KEY=A,B,C"),
        (["gauge.mode="], {}, "list of values"),
        (["gauge=fixed"], {}, "group of settings"),
        (["gauge.mode=free,free"], {}, "2 times"),
        (["simulation.seed=1,2"], {"seeds": 2}, "varied twice"),
        ([], {"seeds": 2, "sources": ["v101"]}, "no effect on v101"),
        ([], {"seeds": 50_000}, "150,000 runs"),
        ([], {"sources": ["absent"]}, "does not exist"),
        ([], {"add": ["absent.tum"]}, "not a file"),
        ([], {"add": [f"other={__file__}"], "sources": ["sim", "v101"]}, "{sequence}"),
    ],
)
def test_mistakes_are_refused_before_anything_runs(vary, others, words):
    with pytest.raises(InputError, match=words):
        jobs_of(*vary, **others)
