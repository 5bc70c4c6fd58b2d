import pytest

from vio_gtsam._errors import InputError
from vio_gtsam._text.yaml_file import load_yaml, parse_yaml

ALIAS_BOMB = "a0: &a0 [1, 2]\n" + "".join(
    f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]\n" for n in range(1, 12)
)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1e6", 1e6),
        ("-2.5E-3", -0.0025),
        ("010", 10),
        ("1_000", 1000),
        ("1:30", "1:30"),
        ("2024-13-45", "2024-13-45"),
        ("[x, -y, z]", ["x", "-y", "z"]),
        ("a:\u00a0\u22121", {"a": -1}),
        ("a: &b {c: 1}\nd: {<<: *b, c: 2}", {"a": {"c": 1}, "d": {"c": 2}}),
        ("%YAML:1.0\n---\nm: !!opencv-matrix\n  data: [1., 2]", {"m": {"data": [1.0, 2]}}),
        ("# nothing", None),
    ],
)
def test_values_mean_what_people_mean(text, value):
    parsed = parse_yaml(text, "test")
    assert parsed == value and type(parsed) is type(value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_and_windows_line_ends(tmp_path, encoding):
    (tmp_path / "a.yaml").write_bytes("a: 1  # m/s²\r\nb: [2, 3]\r\n".encode(encoding))
    assert load_yaml(tmp_path / "a.yaml") == {"a": 1, "b": [2, 3]}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        pytest.param(ALIAS_BOMB, "aliases expanded", id="alias bomb"),
        ("&a [*a]", "aliases expanded"),
        ("[" * 33 + "]" * 33, "nested deeper"),
        pytest.param("[" * 100_000, "nest(ed|ing)", id="very deep"),
        pytest.param("#" * 1_000_001, "longer than", id="long"),
        ("!!python/object/apply:os.getcwd []", "not valid YAML"),
        ("a: 1\na: 2", "line 2.*given twice"),
        ("a:\n\tb: 1", "line 2.*spaces, not tabs"),
        ('a: "C:\\data"', "single quotes"),
        ("a: 1\n---\na: 2", "several YAML documents"),
        ("a: !!bool maybe", "not valid YAML"),
        ("a: caf\ufffd", "UTF-8"),
    ],
)
def test_refusals_name_the_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_yaml(text, "test")
