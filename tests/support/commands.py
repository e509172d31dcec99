"""Commands run in the test's own process, which spares a second of imports for each."""

import logging
from concurrent.futures import ThreadPoolExecutor
from contextlib import chdir
from subprocess import CompletedProcess

from click.testing import CliRunner

from proxy.cli.main import swapyard


def invoke(*arguments, **options):
    words = list(map(str, arguments))
    try:
        return CliRunner().invoke(swapyard, words, catch_exceptions=False, **options)
    finally:
        logging.disable(logging.NOTSET)  # A command may turn logging off for its whole process.


def in_process(*arguments, cwd=".", **options):
    """In place of `yard.swapyard`, for a command that starts no server.

    It takes a thread, as the command may need an event loop of its own.
    """
    with chdir(cwd), ThreadPoolExecutor(1) as thread:
        result = thread.submit(invoke, *arguments, **options).result()
    return CompletedProcess(arguments, result.exit_code, result.stdout, result.stderr)


def output_of(*arguments, **options):
    result = invoke(*arguments, **options)
    assert result.exit_code == 0, result.output
    return result.stdout


def error_of(*arguments, **options):
    result = invoke(*arguments, **options)
    assert result.exit_code != 0, result.output
    return result.stderr
