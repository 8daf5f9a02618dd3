import re
import sqlite3
from contextlib import closing
from pathlib import Path
from textwrap import dedent

import jsonschema
import pytest
import yaml

from rp_module.policy.json_schema import policy_schema
from rp_module.policy.loader import load_draft
from tests.unit.policy.pem_files import certificate_pem, key_pem
from tests.unit.policy.policies import write

ROOT = Path(__file__).parents[3]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def examples(language):
    for page in PAGES:
        blocks = re.findall(rf"^ *```{language}\n(.*?)^ *```", page.read_text(), re.S | re.M)
        for number, block in enumerate(blocks, 1):
            yield f"{page.name}-{number}", dedent(block)


POLICIES = {name: text for name, text in examples("yaml") if text.startswith("version: 1")}


@pytest.mark.parametrize("name", POLICIES)
def test_a_documented_policy_loads(tmp_path, monkeypatch, name):
    text = POLICIES[name]
    for variable in re.findall(r"\$\{(\w+)\}", text):
        monkeypatch.setenv(variable, "value")
    keys = re.findall(r"\bkey: *\"?([\w./-]+)", text)
    for file in {*re.findall(r"(?<=[\s\"])[\w./-]+\.(?:pem|crt|csv)\b", text), *keys}:
        # An absolute path is moved under the temporary directory.
        path = tmp_path / file.lstrip("/")
        text = re.sub(rf"(?<=[\s\"]){re.escape(file)}\b", file.lstrip("/"), text)
        path.parent.mkdir(parents=True, exist_ok=True)
        if file.endswith(".csv"):
            path.write_text("id,allow\n")
        else:
            path.write_bytes(key_pem() if file in keys else certificate_pem())
    # A draft is all but the SQL rows: the databases in the examples do not exist.
    assert load_draft(write(tmp_path, head=text)).without_users.levels
    jsonschema.validate(yaml.safe_load(text), policy_schema())


def test_the_documented_csv_file_and_sql_table_load(tmp_path):
    (tmp_path / "users.csv").write_text(dict(examples("csv"))["tables.md-1"])
    with closing(sqlite3.connect(tmp_path / "users.db")) as database:
        database.executescript(dict(examples("sql"))["tables.md-1"])
    tables = "[{csv: users.csv}, {sql: 'sqlite:///users.db', query: SELECT * FROM rp_users}]"
    draft = load_draft(write(tmp_path, f"tables: {tables}"))
    assert len(draft.complete({table: table.fetch() for table in draft.sql_tables}).users) == 4


def test_the_reference_has_every_key():
    schema = policy_schema()
    keys = {key for part in (schema, *schema["$defs"].values()) for key in part["properties"]}
    page = (ROOT / "docs/reference/policy.md").read_text()
    assert keys == set(re.findall(r"^\| `(?:[a-z_]+\.)*([$a-z_0-9]+)` \|", page, re.M))
