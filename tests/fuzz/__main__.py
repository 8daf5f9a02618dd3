"""`make fuzz`: each parser under atheris. An input that fails is kept in build/fuzz."""

import itertools
import random
import subprocess
import sys
import time
import timeit
import zlib
from pathlib import Path

import atheris
import click

with atheris.instrument_imports(include=["rp_module", "tests"]):
    from rp_module.sip.message import decode, encode
    from tests.fuzz.targets import TARGETS

_LARGEST_MESSAGE = 65536
_STRETCH_ONE_IN = 200
_NOISE_SECONDS = 0.02


def _check_growth(target, text, generator):
    """Repeats a piece of the text. Eight times as much may not take 24 times as long."""
    start = generator.randrange(len(text))
    piece = text[start : start + generator.choice([1, 1, 2, 3, 5, 12, 30])]

    extra = itertools.count()  # another length each time, so that no cache answers

    def seconds(size, tries):
        def read():
            count = size // len(piece) + next(extra)
            target.read(text[:start] + piece * count + text[start:])

        return min(timeit.repeat(read, timer=time.process_time, number=1, repeat=tries))

    if seconds(_LARGEST_MESSAGE, 1) > _NOISE_SECONDS:
        large, small = seconds(_LARGEST_MESSAGE, 3), seconds(_LARGEST_MESSAGE // 8, 3)
        assert large < max(_NOISE_SECONDS, 24 * small), (
            f"{large:.3f} s for {piece!a} repeated at {start}"
        )


def _fuzz(name, seconds):
    target = TARGETS[name]
    corpus = Path("build/fuzz", name)
    corpus.mkdir(parents=True, exist_ok=True)
    for number, sample in enumerate(target.samples):
        (corpus / f"sample-{number}").write_bytes(encode(sample))

    def run(data):
        target.run(decode(data))
        if data and (seed := zlib.crc32(data)) % _STRETCH_ONE_IN == 0:
            _check_growth(target, decode(data), random.Random(seed))

    def mutate(data, most, seed):
        # Coverage does not see into a regular expression, so the grammar's words help it along.
        if seed % 2:
            return atheris.Mutate(data, most)
        generator = random.Random(seed)
        text = generator.choice([decode(data), generator.choice(target.samples)])
        return encode(target.mutated(text, generator))[:most]

    options = [f"-max_total_time={seconds}", f"-artifact_prefix={corpus}-", "-timeout=20"]
    atheris.Setup(
        [name, *options, "-verbosity=0", "-print_final_stats=1", str(corpus)],
        run,
        custom_mutator=mutate,
    )
    atheris.Fuzz()


@click.command()
@click.argument("parsers", nargs=-1, type=click.Choice(list(TARGETS)))
@click.option("--seconds", type=click.IntRange(1), default=30, help="For each parser.")
def main(parsers, seconds):
    if len(parsers) == 1:
        _fuzz(parsers[0], seconds)
    # libFuzzer ends the process when it is done, so each parser has its own.
    failed = []
    for name in parsers or TARGETS:
        command = [sys.executable, "-m", "tests.fuzz", f"--seconds={seconds}", name]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
        if done.returncode:
            failed.append(name)
            click.echo(done.stdout + done.stderr)
        else:
            inputs = done.stderr.partition("number_of_executed_units:")[2].split()[0]
            click.echo(f"{name}: {int(inputs):,} inputs in {seconds} s, no failure")
    if failed:
        raise click.ClickException(f"failed: {', '.join(failed)}")


main()
