import asyncio
import json

import pytest

from proxy.config import ConfigError
from proxy.router.replay.trace import from_csv
from tests.support.commands import in_process
from tests.support.configs import ONE_MODEL, loaded
from tests.support.yard import budget

ROWS = [(100 * n, model, 1.5, "app") for n, model in enumerate("aaaaaabcabcabca")]
CLEAN = "time,model,seconds,client\n" + "".join(",".join(map(str, row)) + "\n" for row in ROWS)


@pytest.fixture
def replay(yard):
    yard.write(models={m: yard.fake(m, memory="1GiB") for m in "abc"}, routing=budget(gpu0="2GiB"))

    def run(data, *flags):
        (file := yard.folder / "trace.csv").write_bytes(data)
        return in_process("replay", file, "--config", yard.config_file, "--load-time", 7, *flags)

    return run


def test_it_compares_the_config_with_other_settings_and_with_bounds(replay):
    found = json.loads(replay(CLEAN.encode(), "--json").stdout)
    assert {"configured", "fifo_120s", "adaptive_15s", "adaptive_120s"} < found.keys()
    assert (found["lru"]["loads"], found["future"]["loads"]) == (10, 6)
    own = found["configured"]
    assert (own["requests"], own["loads"], own["time_lost"], own["worst_wait"]) == (15, 7, 49, 7)
    assert "as configured" in replay(CLEAN.encode()).stdout


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig") + b",,,\r\n",
        ("sep=;\n" + CLEAN.replace(",", ";").replace(".", ",")).encode(),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace("app", '"caf\xe9, 1"').replace("\n", "\r").encode("cp1252"),
        CLEAN.partition("\n")[2].encode(),
        f"Traffic in May,,,\n,,,\n{CLEAN}".encode(),
        "\n".join(
            ["Model, Note, Seconds, Time"]
            + [f"{m},,{s},2026-01-01 00:{t // 60:02}:{t % 60:02}" for t, m, s, _ in ROWS[::-1]]
        ).encode(),
    ],
    ids=[
        "Excel",
        "German Excel",
        "Unicode text",
        "old Mac",
        "no header",
        "a title",
        "other columns and dates",
    ],
)
def test_a_file_as_a_spreadsheet_saves_it_works_like_a_clean_one(replay, data):
    own = json.loads(replay(data, "--json").stdout)["configured"]
    assert (own["requests"], own["loads"]) == (15, 7)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            CLEAN + "\nsoon,a,1,x",
            'trace.csv:18: expected seconds or a date and time for time, got "soon"',
        ),
        (CLEAN + "1,a,nan", "trace.csv:17: expected a number from 0 for seconds"),
        (CLEAN + "1,a", "trace.csv:17: expected a number from 0 for seconds"),
        (CLEAN + "1,a,1,5,x", "trace.csv:17: there are more cells"),
        (CLEAN + "1,z,1", 'trace.csv:17: there is no model "z"'),
        ("time,model\n", 'trace.csv:1: there is no column "seconds"'),
        ("", "has no requests"),
    ],
)
def test_a_bad_row_is_named_by_its_line(replay, text, message):
    result = replay(text.encode())
    assert (result.returncode, message in result.stderr) == (1, True), result.stderr


async def test_the_servers_own_activity_replays_as_it_happened(yard):
    await yard.start("a", "b", store={"path": str(yard.folder / "db")})
    for model in "aababb":
        await yard.echo(model)
        await asyncio.sleep(0.3)
    await yard.close()
    result = await asyncio.to_thread(in_process, "replay", "--config", yard.config_file, "--json")
    found = json.loads(result.stdout)
    assert (found["configured"]["requests"], found["configured"]["loads"]) == (
        6,
        len(yard.starts()),
    )
    assert result.stderr == ""


@pytest.mark.parametrize(
    ("first", "last"),
    [
        ("0", '"1,200"'),
        ("11/12/2026 23:50:00", "12/12/2026 00:10:00"),
        ("12/11/26 11:50 PM", "12/12/26 12:10 AM"),
        ("19.12.2026 21:05", "19.12.2026 21:25"),
    ],
)
def test_times_are_read_as_their_spreadsheet_meant_them(replay, first, last):
    assert "over 20m" in replay(f"{first},a,1\n{last},b,1".encode()).stdout


def test_the_bounds_hold_under_a_matrix_too(replay, yard):
    yard.write("a", "b", "c", matrix={"sets": {"x": "a & b", "y": "a & c", "z": "b & c"}})
    rows = "".join(f"{60 * n},{'abc'[n % 3]},1\n" for n in range(60))
    found = json.loads(replay(rows.encode(), "--json").stdout)
    assert (found["lru"]["loads"], found["future"]["loads"]) == (60, 31)


def span_of(tmp_path, first, last, title="", mark=","):
    rows = [("time", "model", "seconds"), (first, "a", "1"), (last, "a", "1")]
    (file := tmp_path / "t.csv").write_text("\n".join([title, *map(mark.join, rows)]))
    start, end = from_csv(file, loaded(ONE_MODEL))
    return end.time - start.time


@pytest.mark.parametrize("mark", ",;\t")
@pytest.mark.parametrize("title", ["Traffic", "May; June, July", "By day, model, and key", "Model"])
def test_a_title_above_the_header_may_have_any_marks(tmp_path, title, mark):
    assert span_of(tmp_path, "0", "60", title, mark) == 60


@pytest.mark.parametrize(
    ("first", "last"),
    [
        ("2026/03/04 23:50:00", "2026/03/05 00:10:00"),
        ("2026.3.4 9:00", "2026.3.4 9:20"),
        ("2026-03-04 11:50 AM", "2026-03-04 12:10 PM"),
        ("04-Mar-26 09:00", "04-Mar-26 09:20"),
        ("46085.5", "47285.5"),
    ],
)
def test_times_may_begin_with_the_year_or_name_the_month(tmp_path, first, last):
    assert span_of(tmp_path, first, last) == 1200


@pytest.mark.parametrize("times", [("46085.375", "46086"), ("46085,375", "46085,5")])
def test_a_spreadsheets_serial_dates_are_not_taken_for_seconds(tmp_path, times):
    with pytest.raises(ConfigError, match=r"t.csv:3: the time .46085.375. may be .* date in days"):
        span_of(tmp_path, *times, mark=";")
