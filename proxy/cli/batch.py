"""swapyard batch run"""

import asyncio
import hashlib
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from urllib.parse import quote

import click

from proxy.app.listen import Listen
from proxy.app.wiring import App
from proxy.cli.batch_jobs import Jobs
from proxy.cli.client import Client, server_options
from proxy.cli.running import config_to_serve, own_key, run_server
from proxy.config import Files


@click.group()
def batch() -> None:
    """Offline jobs."""


@batch.command()
@click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("-o", "--output", required=True, type=click.Path(dir_okay=False, path_type=Path))
@click.option("--model", "models", multiple=True, help="For plain lines. Repeat it to compare.")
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

    def work(client: Client) -> None:
        jobs = Jobs(client, file, models, window, outlast_restarts=config is None)
        jobs.run(again=again)
        if retry_failed:
            jobs.retry_failed()
        done, failed = jobs.download(output)
        click.echo(f"{output}: {done} done, {failed} failed")
        if failed:
            raise click.ClickException("their lines say why; --retry-failed runs them again")

    if config:
        _with_own_server(config, api_key, work)
        return
    try:
        work(Client(url, api_key))
    except KeyboardInterrupt:
        hint = 'this command attaches to it again, and "swapyard batch cancel ID" ends it'
        raise click.ClickException(f"interrupted, but the job goes on: {hint}") from None


@batch.command("list")
@server_options
def list_jobs(url: str, api_key: str | None) -> None:
    """Show the latest jobs."""
    for job in Client(url, api_key).call("GET", "/v1/batches")["data"]:
        counts = "{completed} done and {failed} failed of {total}".format(**job["request_counts"])
        paused = f"; paused: {job['paused']}" if job.get("paused") else ""
        click.echo(f"{job['id']}  {job['status']:<11}  {counts}{paused}")


@batch.command()
@click.argument("job_id", metavar="ID")
@server_options
def cancel(job_id: str, url: str, api_key: str | None) -> None:
    """End a job. What has finished is kept."""
    job = Client(url, api_key).call("POST", f"/v1/batches/{quote(job_id, safe='')}/cancel")
    click.echo(f"{job['id']} is {job['status']}")


def _with_own_server(config: Path, api_key: str | None, work: Callable[[Client], None]) -> None:
    finished = False

    async def beside(app: App) -> None:
        nonlocal finished
        await asyncio.to_thread(work, Client(app.url, api_key or own_key(app.router.config)))
        finished = True

    # Its port is any free one, so its store goes by the config instead.
    label = f"batch-{hashlib.sha256(bytes(config.resolve())).hexdigest()[:12]}"
    source, listen = Files(config), Listen("127.0.0.1", 0, label=label, ollama="")
    run_server(source, config_to_serve(source), listen, beside)
    if not finished:
        raise click.Abort
