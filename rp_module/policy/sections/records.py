"""The key `records`."""

from pathlib import Path

from rp_module.policy.document import RecordKeys
from rp_module.policy.environment import expand
from rp_module.policy.faults import BadValueError, shown
from rp_module.policy.place import Place


def compile_records(keys: RecordKeys, place: Place) -> str | None:
    """The file's absolute path. That it cannot be written must not keep a server from starting."""

    def path_of(text: str) -> str:
        name = expand(text)
        path = place.path.absolute().parent / name
        if not name.isprintable() or name.endswith("/") or Path(name).name in ("", ".."):
            raise BadValueError(f"{shown(text)} is not a file's name", "write one like calls.jsonl")
        if path == place.path.absolute():
            raise BadValueError("the records would be added to this policy", "name another file")
        return str(path)

    return place.at("file").parsed(path_of, keys.file)
