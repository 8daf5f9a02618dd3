"""Policies as a worker sees them: compiled, published and mapped."""

from pathlib import Path

from rp_module.policy.model import Policy
from rp_module.policy.publisher import Publisher
from rp_module.policy.subscription import Subscription


def user_number(index: int) -> str:
    return f"+1{2_000_000_000 + 7 * index}"


def write_users(directory: Path, count: int) -> str:
    """Returns the policy's line for the table."""
    table = directory / f"users-{count}.csv"
    rows = (f"{user_number(index)},ets.{index % 2} wps.2\n" for index in range(count))
    table.write_text("id,allow\n" + "".join(rows))
    return f"tables: [{{csv: {table}}}]\n"


def publish(directory: Path, text: str) -> Policy:
    directory.mkdir(mode=0o700)
    path = directory / "policy.yaml"
    path.write_text(text)
    Publisher(path, directory).publish()
    return Subscription(directory).current()
