"""The alert rules, judged by Prometheus's own tool."""

import json
import os
import re
import shutil
import signal
import subprocess
from pathlib import Path

from schedulers import backoff
from tests.support.yard import needs

pytestmark = needs(shutil.which("promtool"), "install Prometheus, which brings promtool")
RULES = Path(__file__).parents[2] / "docs/deploy/alerts.yaml"


def promtool(file):
    result = subprocess.run(["promtool", "test", "rules", file], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_each_rule_fires_when_it_should_and_only_then():
    promtool(Path(__file__).with_name("alerts_test.yaml"))


async def test_the_first_two_crashes_of_an_engine_raise_the_alert(yard, monkeypatch):
    async def scrape():
        text = (await yard.http.get("/metrics")).text
        return dict(re.findall(r"^(swapyard_evictions_total\S+) (\S+)", text, re.MULTILINE))

    monkeypatch.setattr(backoff, "FIRST_DELAY", 0)
    await yard.start("a")
    scrapes = [await scrape()]
    for _ in range(2):
        await yard.echo("a")
        os.kill((await yard.event("start"))["pid"], signal.SIGKILL)
        await yard.reaches({})
        scrapes.append(await scrape())
    series = [
        {"series": name, "values": " ".join(found.get(name, "_") for found in scrapes)}
        for name in scrapes[-1]
    ]
    alert = {"labels": '{model="a"}', "value": 1}
    check = {"expr": "count by (model) (ALERTS)", "eval_time": "2m", "exp_samples": [alert]}
    tests = [{"interval": "1m", "input_series": series, "promql_expr_test": [check]}]
    (file := yard.folder / "test.json").write_text(
        json.dumps({"rule_files": [str(RULES)], "tests": tests})
    )
    promtool(file)
