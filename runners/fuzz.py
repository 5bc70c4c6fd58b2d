"""Damages a small file of each format at random. Only a sound result or a clear error will do.

usage: python runners/fuzz.py [--trials N] [--seed S] [--keep FOLDER] [NAME ...]

Each format is read in a process of its own, under a cap on memory, and on CPU time for each read.
The same seed gives the same damage. Files that fail are kept, and the exit status is then 1.
"""

import argparse
import logging
import multiprocessing
import random
import re
import resource
import shutil
import signal
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from damage import SAMPLES, damaged

from vio_gtsam import InputError

MEMORY_BYTES, READ_S, MESSAGE_CHARACTERS = 2 * 2**30, 3, 3000


def fault_of(read, path, folder):
    """None if the file is read soundly, and "refused" for an error that says where it lies."""
    signal.setitimer(signal.ITIMER_PROF, READ_S)  # its signal ends the process
    try:
        read(path)
    except InputError as error:
        is_clear = str(folder) in str(error) and len(str(error)) < MESSAGE_CHARACTERS
        return "refused" if is_clear else f"unclear error: {str(error)[:200]}"
    except Exception as error:
        where = traceback.extract_tb(error.__traceback__)[-1]
        return f"{type(error).__name__} at {where.filename}:{where.lineno}"
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return None


def fuzz(name, folder, options):
    write, pattern, read = SAMPLES[name]
    read(path := write(folder))
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_BYTES, MEMORY_BYTES))
    warnings.simplefilter("error", RuntimeWarning)
    file, outcomes = min(folder.glob(pattern)), []
    clean = file.read_bytes()
    for trial in range(options.trials):
        file.write_bytes(damaged(clean, random.Random(f"{options.seed} {name} {trial}")))
        fault = fault_of(read, path, folder)
        if fault not in (None, "refused", *outcomes):
            print(f"{name}: {fault}\n  {kept(folder, f'{name} {trial}', options)}", flush=True)
        outcomes.append(fault)
    sound, refused = outcomes.count(None), outcomes.count("refused")
    failed = len(outcomes) - sound - refused
    print(f"{name:32} {sound:5} read {refused:5} refused {failed:5} failed", flush=True)
    sys.exit(bool(failed))


def kept(folder, name, options):
    target = options.keep / re.sub(r"\W+", "-", f"{options.seed} {name}")
    return shutil.copytree(folder, target, dirs_exist_ok=True)


def holds(name, options):
    with tempfile.TemporaryDirectory() as scratch:
        arguments = name, Path(scratch), options
        process = multiprocessing.get_context("fork").Process(target=fuzz, args=arguments)
        process.start()
        process.join()
        if process.exitcode < 0:
            cause = signal.strsignal(-process.exitcode)
            print(f"{name}: {cause}\n  {kept(scratch, name, options)}", flush=True)
    return process.exitcode == 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(SAMPLES))
    parser.add_argument("--trials", type=int, default=300, help="for each format")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, default=Path("results/fuzz"))
    options = parser.parse_args()
    if unknown := set(options.names) - set(SAMPLES):
        parser.error(f"there is no sample named {min(unknown)}")
    logging.getLogger("vio_gtsam").setLevel(logging.ERROR)
    failures = [name for name in options.names or SAMPLES if not holds(name, options)]
    sys.exit(f"These failed: {', '.join(failures)}" if failures else 0)
