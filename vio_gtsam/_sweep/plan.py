"""The runs of a comparison. All are checked before any starts."""

import logging
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

from vio_gtsam._config.loading import SIMULATION, changed_settings, load_config
from vio_gtsam._config.schema import Config
from vio_gtsam._errors import InputError
from vio_gtsam._sweep.digests import digest
from vio_gtsam._sweep.sequences import named_sequences
from vio_gtsam._sweep.variations import GAUGES, SEED, as_text

_log = logging.getLogger("vio_gtsam")
MAX_RUNS = 100_000
SEQUENCE_PLACEHOLDER = "{sequence}"

_MAX_NAME_LENGTH = 80


@dataclass(frozen=True)
class Job:
    """One row of the comparison: a run, or another system's trajectory to score."""

    sequence: str
    variant: str  # what tells it from the sequence's other jobs, the seed aside
    varied: Mapping[str, Any]
    config: Config
    external: Path | None = None

    @property
    def title(self) -> str:
        seed = f"seed {self.varied[SEED]}" if SEED in self.varied else ""
        return ", ".join(filter(None, (self.sequence, self.variant, seed)))

    @cached_property
    def name(self) -> str:
        """Of its folder. It changes with every setting, but not when a version adds one."""
        words = re.sub(r"[^A-Za-z0-9_]+", "-", self.title)[:_MAX_NAME_LENGTH].strip("-")
        identity = digest(self.title, str(self.external), changed_settings(self.config))
        return f"{words or 'run'}-{identity}"


def plan(
    sources: Sequence[tuple[str, Config]],
    variations: Mapping[str, Sequence[Any]],
    externals: Sequence[str] = (),
) -> list[Job]:
    """`sources` are the arguments with their configs; `externals` are `NAME=FILE` or `FILE`."""
    if "dataset.path" in variations:
        raise InputError("dataset.path cannot be varied. Give each recording as a SOURCE.")
    sequences = named_sequences(sources)
    count = len(sequences) * math.prod(map(len, variations.values()))
    if count > MAX_RUNS:
        raise InputError(f"That is {count:,} runs, and the limit is {MAX_RUNS:,}. Vary less.")
    jobs = []
    for sequence, config in sequences.items():
        runs = list(_runs(sequence, config, variations))
        jobs += runs + [_external(text, runs[0], len(sequences)) for text in externals]
    for title, times in Counter(job.title for job in jobs).items():
        if times > 1:
            raise InputError(f"{title} is asked for {times} times. Give each value or name once.")
    return jobs


def default_plan(
    sources: Sequence[tuple[str, Config]],
    seeds: Mapping[str, Sequence[Any]],
    externals: Sequence[str],
    is_begun: Callable[[list[Job]], bool],
) -> list[Job]:
    """The three gauges, unless the sources choose their own and there is more to compare.

    A comparison of the gauges that `is_begun` goes on as one.
    """
    of_gauges = plan(sources, {**GAUGES, **seeds}, externals)
    if any("mode" in config.gauge.model_fields_set for _, config in sources):
        as_chosen = plan(sources, seeds, externals)
        if len(as_chosen) > 1 and not is_begun(of_gauges):
            return as_chosen
    return of_gauges


def warn_of_replaced(sources: Sequence[tuple[str, Config]], jobs: Sequence[Job]) -> None:
    varied = {key for job in jobs for key in job.varied}
    for source, config in sources:
        for key, value in changed_settings(config).items():
            if key in varied:
                _log.warning("%s is varied, in place of the %s set for %s.", key, value, source)


def _runs(sequence: str, config: Config, variations: Mapping[str, Sequence[Any]]) -> Iterator[Job]:
    for key in variations:
        if key.startswith("simulation.") and config.dataset.path != SIMULATION:
            raise InputError(f"{key} has no effect on {sequence}. It is for the SOURCE sim.")
    for values in product(*variations.values()):
        varied = dict(zip(variations, values, strict=True))
        variant = " ".join(f"{k}={as_text(value)}" for k, value in varied.items() if k != SEED)
        yield Job(sequence, variant or "vio-gtsam", varied, load_config(config, varied))


def _external(text: str, beside: Job, sequences: int) -> Job:
    name, equals, file = text.partition("=")
    if not equals:
        name, file = Path(text).stem, text
    if SEQUENCE_PLACEHOLDER in name or (sequences > 1 and SEQUENCE_PLACEHOLDER not in file):
        raise InputError(
            f"--add {text}: for several sequences, write NAME=FILE with {SEQUENCE_PLACEHOLDER} in "
            f"place of each one's name, as in other=other/{SEQUENCE_PLACEHOLDER}.tum."
        )
    path = Path(file.replace(SEQUENCE_PLACEHOLDER, beside.sequence)).expanduser().absolute()
    if SEQUENCE_PLACEHOLDER not in file and not path.is_file():
        raise InputError(f"--add {text}: {path} is not a file. Check its path.")
    return Job(beside.sequence, name, {}, beside.config, path)
