"""Commands run in the test's own process, which spares a second of imports for each."""

import logging

from click.testing import CliRunner

from proxy.cli.main import swapyard


def invoke(*arguments, **options):
    words = list(map(str, arguments))
    try:
        return CliRunner().invoke(swapyard, words, catch_exceptions=False, **options)
    finally:
        logging.disable(logging.NOTSET)  # A command may turn logging off for its whole process.


def output_of(*arguments, **options):
    result = invoke(*arguments, **options)
    assert result.exit_code == 0, result.output
    return result.stdout


def error_of(*arguments, **options):
    result = invoke(*arguments, **options)
    assert result.exit_code != 0, result.output
    return result.stderr
