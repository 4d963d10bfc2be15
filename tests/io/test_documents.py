import pytest

from optdsl.util import limits
from optdsl.util.documents import parse_json, parse_yaml, read_document
from optdsl.util.errors import InputError
from optdsl.util.yaml_values import dump


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize(
    "text", ['{"name": "Zoë",\r\n "n": 1}', "name: Zoë\rn: 1\r", "```yaml\nname: Zoë\nn: 1\n```\n"]
)
def test_encodings_and_line_ends_give_one_document(save, text, encoding):
    assert read_document(save(text, encoding=encoding)) == {"name": "Zoë", "n": 1}


def test_an_uncertain_code_page_matters_only_where_it_is_used(save):
    assert read_document(save("# Настройки решателя\nn: 1", encoding="cp1251")) == {"n": 1}
    path = save("n: 1\nname: Настройки", encoding="cp1251")
    with pytest.raises(InputError, match=r"line 2.*--encoding"):
        read_document(path)
    assert read_document(path, "cp1251")["name"] == "Настройки"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"a": 1,\n "a": 2}', "line 2: the key 'a' is repeated"),
        ("a: 1\na: 2", "line 2: the key 'a' is repeated"),
        ('{"a": 1,}', "remove the comma"),
        ('{"a": [1', "ends too soon"),
        ('// note\n{"a": 1}', "no comments"),
        ('{"a": ' + "9" * 5000 + "}", "too many digits"),
        ('{"a": ' + "[" * 5000 + "]" * 5000 + "}", "limit of 100 levels"),
        ('{"a": ' + "[" * 150 + "]" * 150 + "}", "limit of 100 levels"),
        ("a: " + "[" * 150 + "]" * 150, "limit of 100 levels"),
        ("a:\n\tb: 1", "not tabs"),
        ("a:\xa01\nb: 2", "no-break spaces"),
        ("a: !!python/name:len", "tag"),
        ("a: &a [*a]", "no finished anchor"),
        ("a: 1\n---\nb: 2", "second document"),
        ("a: \0b", "NUL"),
    ],
    ids=lambda value: value[:24],
)
def test_faults_are_named(save, text, cause):
    with pytest.raises(InputError, match=cause):
        read_document(save(text))


def test_aliases_merge_but_cannot_multiply_without_end():
    assert parse_yaml("a: &a {x: 1, y: 2}\nb: {<<: *a, y: 3}", "f")["b"] == {"x": 1, "y": 3}
    tower = "a0: &a0 [1, 1]\n" + "".join(f"a{n}: &a{n} [*a{n - 1}, *a{n - 1}]\n" for n in range(1, 60))
    with pytest.raises(InputError, match="aliases expand past the limit"):
        parse_yaml(tower, "f")


def test_yaml_scalars_follow_json():
    values = parse_yaml("[1e-6, NO, 010, 1:30, 2030-01-18, null, true]", "f")
    assert values == [1e-6, "NO", "010", "1:30", "2030-01-18", None, True]
    tricky = {"1e5": ["1e5", "null", "010", "", 1e-9, 2**130, "a: b"]}
    assert parse_yaml(dump(tricky), "f") == tricky


def test_large_integers_stay_exact():
    assert parse_json(f"[{2**128 - 1}]", "f") == [2**128 - 1]


def test_size_limits(save, monkeypatch):
    monkeypatch.setattr(limits, "MAX_YAML_BYTES", 10)
    with pytest.raises(InputError, match="for YAML"):
        read_document(save("key: a longer value"))
    monkeypatch.setattr(limits, "MAX_BYTES", 10)
    with pytest.raises(InputError, match="larger than the limit"):
        read_document(save("x" * 11))


def test_a_missing_file_and_an_unknown_encoding(tmp_path, save):
    with pytest.raises(InputError, match=r"absent\.json: cannot read"):
        read_document(tmp_path / "absent.json")
    with pytest.raises(InputError, match="unknown encoding"):
        read_document(save("a"), "utf-9")
