"""The CPU ratios and the storm at 5 times capacity, beside plain OpenSIPS."""

from collections.abc import Iterator

import click

from bench.figures import Figure
from bench.options import Options
from bench.scenarios import cpu, storm
from rp_module.cli.proxy_setup import find_server

CASES = ("unmarked", "marked", "pool", "three-pools", "5x")


def measure(options: Options) -> Iterator[Figure]:
    if not find_server("opensips"):
        click.echo("Skipped: opensips is not on PATH.\n")
        return
    options = options._replace(only=tuple(filter(options.wants, CASES)))
    yield from cpu.measure(options, "opensips")
    if options.wants("5x"):
        yield from storm.measure(options, "opensips")
