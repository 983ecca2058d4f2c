from pathlib import Path

import pytest
import yaml
from mission_files import mission_data, refusal

from torch_prstl.inputs import limits, yaml_file
from torch_prstl.inputs.errors import MissionError
from torch_prstl.inputs.text import read_text
from torch_prstl.inputs.yaml_file import read_yaml
from torch_prstl.mission.loading import load_mission

TEXT = """\
# Près de l’étang
formula: "F[0,9] café"
area: {x: [0, 1e3], y: [0, 100]}
agent: {start: {x: 30, y: 10, heading_deg: 070}, speed: 6, turns_deg: [0, 45, -45]}
camera: {range: 20, fov_deg: 60, alpha: 0.9, falloff: .inf}
targets:
  café:
    prior: {kind: uniform}
"""


@pytest.fixture
def saved(tmp_path):
    def save(content):
        file = tmp_path / "my missions" / "forêt.yml"
        file.parent.mkdir(exist_ok=True)
        file.write_bytes(content if isinstance(content, bytes) else content.encode())
        return file

    return save


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_and_line_ends(saved, encoding, newline):
    mission = load_mission(str(saved(TEXT.replace("\n", newline).encode(encoding))))
    assert list(mission.targets) == ["café"]
    assert (mission.area.x, mission.agent.start.heading_deg) == ((0, 1000), 70)


def test_a_key_matches_the_formula_however_its_accent_is_typed(saved):
    assert list(load_mission(saved(TEXT.replace("  café", "  cafe\u0301"))).targets) == ["café"]


@pytest.mark.parametrize("name", ["no", "on", "y", "null"])
def test_yaml_words_can_be_names(saved, name):
    assert list(load_mission(saved(TEXT.replace("café", name))).targets) == [name]


def test_yes_is_true_where_a_flag_is_wanted(saved):
    text = TEXT + "regions: {r: {kind: circle, center: [0, 0], radius: 1, outside: yes}}"
    assert load_mission(saved(text)).regions["r"].outside is True


def test_anchors_and_merges(saved):
    assert read_yaml(saved("a: &one {x: 1, y: 2}\nb: {<<: *one, y: 3}"))["b"] == {"x": 1, "y": 3}


@pytest.mark.parametrize("formula", ["! café & café", "!café & café", "!café", "F[0: 9] café"])
def test_an_unquoted_formula_is_never_misread(saved, formula):
    assert "put the formula in quotes" in refusal(saved(TEXT.replace('"F[0,9] café"', formula)))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("targets:", "area: 1\ntargets:", "line 6: duplicate key: 'area' is given twice, first on line 3"),
        ("speed: 6", "speed: 6, speed: 7", "'speed' is given twice"),
        ("alpha: 0.9", "alpha: 0,9", "decimals with a point"),
        ("speed: 6", "speed:6", "a space after the colon"),
        ("speed: 6", "speed: 1:30", "must be a number"),
        ("  café:", "\tcafé:", "spaces, not tabs"),
        ("area: ", "area:\u00a0", "no-break space on line 3"),
        ("{kind: uniform}", "!!python/name:math.pi ''", "tags are not read"),
        ("{kind: uniform}", "&loop [*loop]", "past the limit"),
        ("{kind: uniform}", "[" * 5000, "nested past the limit"),
        ("{kind: uniform}", "\x07", "line 8: remove the control character"),
        (TEXT, "", "is empty"),
        (TEXT, "- 1", "a mission has the keys"),
    ],
    ids=lambda text: text[:20],
)
def test_faults_name_the_file(saved, old, new, message):
    file = saved(TEXT.replace(old, new))
    assert refusal(file).startswith(f"{file}: ")
    assert message in refusal(file)


@pytest.mark.parametrize("level", ["[{0}, {0}, {0}]", "{{<<: [{0}, {0}, {0}]}}"])
def test_aliases_cannot_multiply_without_end(saved, level):
    lines = ["k0: &k0 {a: 1}", *(f"k{n + 1}: &k{n + 1} " + level.format(f"*k{n}") for n in range(40))]
    assert "aliases included" in refusal(saved("\n".join(lines)))


def test_files_that_are_no_mission(saved, tmp_path):
    assert "past the limit" in refusal(saved(b"#" * (limits.MAX_YAML_BYTES + 1)))
    assert "is not text" in refusal(saved(b"\x89PNG\r\n\x1a\n" + bytes(99)))
    assert "did you mean 'forêt.yml'?" in refusal(saved("").with_suffix(".yaml"))
    assert "is not a file" in refusal(tmp_path)
    assert "did you mean 'search'?" in refusal("serch")


def test_a_path_always_means_that_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "no such file" in refusal("search.yaml")
    (tmp_path / "search.yaml").write_text(yaml.safe_dump(mission_data()))
    assert load_mission("search.yaml").formula.horizon == 9
    assert load_mission("./search.yaml").formula.horizon == 9
    assert load_mission("search").formula.horizon == 90


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "a: 1\nb: [1,\n  2\nc: 3",
            "line 4: expected ',' or ']', but got ':' (while parsing a flow sequence, from line 2)",
        ),
        (
            "a: 1\nb: [1",
            "line 2: expected ',' or ']', but got '<stream end>' (while parsing a flow sequence, from line 2)",
        ),
        ("formula: a\nformula: b", "line 2: duplicate key: 'formula' is given twice, first on line 1; keep one"),
        ("a: 1 # \u00a0\n[b]: 2", "line 2: a key must be a single word"),
        ("\n\x07", "line 2: remove the control character U+0007"),
        ('a: "\\UFFFFFFFF"', "holds an escape or a number that is out of range"),
        ("- " * 33 + "1", "line 1: nested past the limit of 32 levels"),
    ],
)
def test_a_fault_in_the_yaml_gets_its_line_and_no_idle_advice(saved, text, message):
    assert refusal(saved(text)) == f"{saved(text)}: {message}"


def test_yaml_at_the_limits_is_read(saved, monkeypatch):
    assert str(read_yaml(saved("[" * 32 + "1" + "]" * 32))).count("[") == 32
    monkeypatch.setattr(yaml_file, "MAX_YAML_VALUES", 8)
    assert read_yaml(saved("[0, &a [1, 2], *a]")) == [0, [1, 2], [1, 2]]
    assert "aliases included" in refusal(saved("[0, &a [1, 2], *a, 3]"))


def test_text_is_read_up_to_its_limit_without_marks_at_its_ends(saved):
    assert read_text(saved("\ufeffa\r\n\x1a"), 7) == "a\n"
    with pytest.raises(MissionError, match="past the limit of 3 MiB"):
        read_text(saved(bytes(3 * 2**20 + 1)), 3 * 2**20)


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("text", ["a", "цель: 1"])
def test_utf_16_without_its_mark_is_told_by_its_zero_bytes(saved, text, encoding):
    assert read_text(saved(text.encode(encoding))) == text


def test_a_path_may_start_at_home(saved, monkeypatch, tmp_path):
    saved(TEXT)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    assert list(load_mission("~/my missions/fore\u0302t.yml").targets) == ["café"]


def test_a_file_that_cannot_be_read_is_named(saved, monkeypatch):
    def forbidden(path, mode):
        raise PermissionError(13, "Permission denied")

    assert "cannot be read" in refusal("a\0.yaml")
    assert refusal(saved("").with_name("zzz.q")).endswith("no such file; check the path")
    file = saved(TEXT)
    monkeypatch.setattr(Path, "open", forbidden)
    assert refusal(file).endswith("forêt.yml: cannot be read: Permission denied")
