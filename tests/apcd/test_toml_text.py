import tomllib

import pytest

from apcd.commands.control import _parse
from apcd.config import load_config
from apcd.errors import InputError
from apcd.toml_text import parse_toml

LINK = '[[link]]\nname = "{}"\nnodes = ["a", "b"]\nf0 = 0.9\n'


@pytest.mark.parametrize(
    "text",
    [
        "k." * 40_000 + "k = 1",
        '"k" . ' * 40_000 + "k = 1",
        "[" + "'k'." * 40_000 + "k]",
        "x = " + "[" * 600 + "]" * 600,
        "x = " + "{k = " * 600 + "1" + "}" * 600,
        "x = 0x" + "f" * 10_000,
    ],
    ids=lambda text: text[:8],
)
def test_outsize_toml_is_refused_by_a_stated_limit(text):
    with pytest.raises(InputError, match=r"^line 3 .* which is the limit"):
        parse_toml(f'a = """\n"""\n{text}')


@pytest.mark.parametrize("form", ['"{}"', "'{}'", '"""\n"{}\\"""""', "'''{}\n''''", '"\\"{}"', "1 # {}"])
def test_strings_and_comments_do_not_count_towards_the_limits(form):
    text = f"x = {form.format('a.[{' * 400 + 'b.' * 400)}\ny = [{'0.5, ' * 100}]"
    assert parse_toml(text) == tomllib.loads(text)


def test_a_control_value_has_the_same_limits():
    with pytest.raises(InputError, match="nested more than 16 deep"):
        _parse(["nodes=" + "[" * 600])


@pytest.mark.parametrize("above", ["", "Here is the config:\n\n"])
def test_a_markdown_fence_is_named(above):
    with pytest.raises(InputError, match="Markdown fence"):
        parse_toml(f"{above}```toml\n{LINK}```\n")


@pytest.mark.parametrize(
    ("text", "cause"),
    [(LINK, "name must be text of 1 to 200 characters"), (LINK + '"{}" = 1', "The keys are name, nodes")],
)
def test_a_huge_name_is_not_echoed_whole(tmp_path, text, cause):
    file = tmp_path / "config.toml"
    file.write_text(text.replace("{}", "n" * 1_000_000))
    with pytest.raises(InputError, match=cause) as refusal:
        load_config(file)
    assert len(str(refusal.value)) < 1500


def test_an_endless_file_is_refused():
    with pytest.raises(InputError, match="larger than 64 MiB"):
        load_config("/dev/zero")
