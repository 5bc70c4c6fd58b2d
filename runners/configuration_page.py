"""Rewrites the tables of docs/configuration.md from the schema. Run it after changing a setting."""

from pathlib import Path

from vio_gtsam._config.printing import as_markdown

PAGE = Path(__file__).resolve().parents[1] / "docs" / "configuration.md"
MARK = "<!-- runners/configuration_page.py writes all that follows. -->\n\n"


def current_page() -> str:
    introduction = PAGE.read_text(encoding="utf-8").partition(MARK)[0]
    return introduction + MARK + as_markdown()


if __name__ == "__main__":
    PAGE.write_text(current_page(), encoding="utf-8")
