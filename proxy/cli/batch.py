"""`swapyard batch run`, `list` and `cancel`: the commands for offline jobs."""

import asyncio
import hashlib
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from urllib.parse import quote

import click

from proxy.app.listen import Listen
from proxy.app.wiring import App
from proxy.cli.batch_jobs import BatchRun
from proxy.cli.client import Client, server_options
from proxy.cli.completion import complete_model
from proxy.cli.naming import whole_name
from proxy.cli.options import most_privileged_key
from proxy.cli.running import config_to_serve, run_server
from proxy.cli.terminal import say
from proxy.config import Files


@click.group()
def batch() -> None:
    """Run, list and cancel offline jobs."""


@batch.command()
@click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option(
    "-o",
    "--output",
    required=True,
    type=click.Path(dir_okay=False, path_type=Path),
    help="The file for the results.",
)
@click.option(
    "--model",
    "models",
    multiple=True,
    shell_complete=complete_model,
    help="For plain lines. Repeat it to compare.",
)
@click.option("--retry-failed", is_flag=True, help="Run the lines that failed last time again.")
@click.option("--again", is_flag=True, help="Run it all anew, rather than attach to the last run.")
@click.option("--window", default="7d", help="How long the job may take.")
@click.option("--config", type=click.Path(path_type=Path), help="Start a server for this job.")
@server_options
def run(
    file: Path,
    output: Path,
    models: Sequence[str],
    retry_failed: bool,
    again: bool,
    window: str,
    config: Path | None,
    url: str,
    api_key: str | None,
) -> None:
    """Run FILE's lines and write one result for each, in order.

    Lines are OpenAI batch requests, or plain ones such as {"prompt": "..."}. The same command
    again attaches to the same job. Exits with 1 if any line failed.
    """
    if not file.is_file():
        raise click.BadParameter(
            "must be a file that can be read more than once", param_hint="FILE"
        )
    if output.resolve() == file.resolve() or not os.access(output.absolute().parent, os.W_OK):
        raise click.BadParameter(
            "must be another file, in a folder that you can write", param_hint="-o"
        )

    def run_and_download(client: Client) -> None:
        names = [whole_name(client, model) for model in models]
        batch_run = BatchRun(client, file, names, window, outlast_restarts=config is None)
        batch_run.run(again=again)
        if retry_failed:
            batch_run.retry_failed()
        done, failed = batch_run.download(output)
        say(f"{output}: {done} done, {failed} failed")
        if failed:
            raise click.ClickException("their lines say why; --retry-failed runs them again")

    if config:
        _with_own_server(config, api_key, run_and_download)
        return
    try:
        run_and_download(Client(url, api_key))
    except KeyboardInterrupt:
        hint = 'this command attaches to it again, and "swapyard batch cancel ID" ends it'
        raise click.ClickException(f"interrupted, but the job goes on: {hint}") from None


@batch.command("list")
@server_options
def list_jobs(url: str, api_key: str | None) -> None:
    """Show the latest jobs."""
    for job in Client(url, api_key).call("GET", "/v1/batches")["data"]:
        counts = "{completed} done and {failed} failed of {total}".format(**job["request_counts"])
        line = f"{job['id']}  {job['status']:<11}  {counts}"
        if job.get("paused"):
            line += f"; paused: {job['paused']}"
        say(line)


@batch.command()
@click.argument("job_id", metavar="ID")
@server_options
def cancel(job_id: str, url: str, api_key: str | None) -> None:
    """End a job. What has finished is kept."""
    job = Client(url, api_key).call("POST", f"/v1/batches/{quote(job_id, safe='')}/cancel")
    say(f"{job['id']} is {job['status']}")


def _with_own_server(config: Path, api_key: str | None, work: Callable[[Client], None]) -> None:
    """Serve a config for as long as `work` runs. Raises `click.Abort` if a signal ends it first."""
    finished = False

    async def work_in_a_thread(app: App) -> None:
        nonlocal finished
        client = Client(app.url, api_key or most_privileged_key(app.router.config))
        await asyncio.to_thread(work, client)
        finished = True

    # The server's port is any free one, so its store is named after the config's path instead.
    digest = hashlib.sha256(bytes(config.resolve())).hexdigest()
    source = Files(config)
    listen = Listen("127.0.0.1", 0, label=f"batch-{digest[:12]}", ollama="")
    run_server(source, config_to_serve(source), listen, work_in_a_thread)
    if not finished:
        raise click.Abort
