"""The examples in the README and on the API page are executed as they stand."""

import re
import shlex
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
PLACEHOLDER = re.compile(r"path/to/|\b(SOURCE|DATASET|DIR|ADDRESS)\b|<\w+>")


def blocks(page, languages):
    text = (ROOT / page).read_text(encoding="utf-8")
    found = re.findall(rf"^```(?:{languages})\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    if not found:
        pytest.skip(f"{page} has no such examples")
    return "".join(found)


@pytest.mark.parametrize("page", ["README.md", "docs/api.md"])
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile(blocks(page, "python"), page, "exec"), names)
    assert "vio_gtsam" in names


def test_readme_commands(command, tmp_path):
    """In order, in one folder; but for those that stand for the reader's own files."""
    (tmp_path / "config").symlink_to(ROOT / "config")
    script = blocks("README.md", "sh|bash|console").replace("\\\n", " ")
    lines = re.findall(r"^(?:\$ )?(?:\.venv/bin/)?vio-gtsam (.*)", script, re.MULTILINE)
    commands = [shlex.split(line, comments=True) for line in lines]
    runnable = [words for words in commands if not PLACEHOLDER.search(" ".join(words))]
    assert runnable
    for words in runnable:
        command(*words, cwd=tmp_path)
