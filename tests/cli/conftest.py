import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def executable():
    return str(Path(sys.executable).with_name("vio-gtsam"))


@pytest.fixture(scope="session")
def command(executable):
    """Runs the installed command, as on a machine without a screen, and checks its exit status."""

    def run(*arguments, status=0, env=None, **options):
        environment = os.environ | {"DISPLAY": "", "WAYLAND_DISPLAY": ""} | (env or {})
        done = subprocess.run(
            [executable, *map(str, arguments)],
            capture_output=True,
            text=True,
            env=environment,
            **options,
        )
        assert done.returncode == status, done.stderr
        assert "Traceback" not in done.stderr
        return done

    return run
