import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st

from proxy.backends.commands.containers import container_command
from proxy.backends.commands.words import MACRO, split
from proxy.machine.system import command_lines

WORDS = st.lists(st.text(st.sampled_from(" \t\\\"'${}a%&^é"), max_size=8), max_size=5)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (r"C:\llama\server.exe -m D:\m\a.gguf", [r"C:\llama\server.exe", "-m", r"D:\m\a.gguf"]),
        (r'"C:\Program Files\s.exe" \\nas\m', [r"C:\Program Files\s.exe", r"\\nas\m"]),
        (r'a "{\"k\": 1}" "{""k"": 1}"', ["a", '{"k": 1}', '{"k": 1}']),
        (r'"C:\my dir\\" a\\\"b ""', ["C:\\my dir\\", r"a\"b", ""]),
        ("it's 'a b' --x=\"c d\"", ["it's", "'a", "b'", "--x=c d"]),
        ('# "comment\r\na \\\r\n  b\r\n', ["a", "b"]),
    ],
)
def test_windows_has_rules_of_its_own(text, words):
    assert split(text, "windows") == words


def test_a_quoted_path_that_ends_in_a_backslash_gets_advice():
    with pytest.raises(ValueError, match="never closed; to end a quoted path"):
        split(r'a "C:\dir\" b', "windows")


@given(WORDS)
def test_what_windows_programs_are_given_is_split_as_they_would(words):
    assert command_lines.split(subprocess.list2cmdline(words), "windows") == words


@pytest.mark.parametrize("dialect", ["posix", "windows"])
@given(WORDS)
def test_words_that_swapyard_writes_come_back_and_hold_no_macro(dialect, words):
    line = command_lines.join([*words, "${a}"], dialect)
    assert (split(line, dialect), MACRO.search(line)) == ([*words, "${a}"], None)


def test_a_batch_files_words_can_name_no_variable_and_begin_no_command():
    line = command_lines.for_a_batch_file(["run.cmd", "a&b", "%PATH%", 'x"&y'])
    assert line.endswith('/c "run.cmd "a&b" "%%cd:~,%PATH%%cd:~,%" "x""&y""')
    with pytest.raises(ValueError, match="line break"):
        command_lines.for_a_batch_file(["run.cmd", "a\nb"])


def test_a_volume_may_lie_on_a_drive():
    container = container_command(["docker.EXE", "run", "-v", "D:/models:/m:ro", "image"])
    assert container.host_path("/m/a.gguf") == "D:/models/a.gguf"
