"""rpctl init: a commented policy to start from."""

import shlex
from pathlib import Path

import click

from rp_module.shipped import SHIPPED

PROFILES = ("esinet", "carrier", "mlpp", "as-sip")


@click.command()
@click.argument("file", type=click.Path(path_type=Path, allow_dash=True), default="policy.yaml")
@click.option(
    "--profile",
    type=click.Choice(PROFILES),
    default="esinet",
    show_default=True,
    help="esinet: emergency services; carrier: ETS and WPS queueing; mlpp: preemption; "
    "as-sip: preemption with the uc-000000 namespace.",
)
@click.option("--force", is_flag=True, help="Replace FILE if it exists.")
def init(file: Path, profile: str, force: bool) -> None:
    """Write a starting policy.

    It goes to FILE (default policy.yaml; - for standard output).
    """
    etc = SHIPPED / "etc"
    text = (etc / "examples" / f"{profile}.yaml").read_text(encoding="utf-8")
    text = text.replace("../policy.schema.json", (etc / "policy.schema.json").as_uri())
    if str(file) == "-":
        click.echo(text, nl=False)
        return
    name = shlex.quote(click.format_filename(file))
    try:
        with file.open("w" if force else "x", encoding="utf-8") as output:
            output.write(text)
    except FileExistsError:
        raise click.ClickException(f"{name} exists; name another file, or add --force") from None
    except OSError as error:
        raise click.ClickException(f"cannot write {name}: {error.strerror}") from None
    click.echo(f"Wrote {name}. Put in your own addresses and users, then run: rpctl check {name}")
