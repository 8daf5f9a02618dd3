"""The checks that the server can call the module where the operator has a script of their own."""

from collections.abc import Iterator

from rp_module.cli.checkup.finding import Finding, fault, ok, warning
from rp_module.cli.checkup.scripts import Script, read_script
from rp_module.cli.drop_in import SCRIPT
from rp_module.hosts.cfg import Cfg
from rp_module.shipped import INCLUDE

_REPLY_CALLBACK = "ksr_reply_route"


def check_python_script(cfg: Cfg, names: list[str]) -> Iterator[Finding]:
    """A server loads only the last of the Python scripts that its cfg names."""
    *replaced, loaded = (cfg.path.parent / name for name in names)
    if loaded.name == SCRIPT:
        if theirs := [path for path in replaced if path.name != SCRIPT]:
            yield fault(
                f"{INCLUDE} loads its script in the place of {theirs[-1]}",
                "name yours after the include, and call resource_priority.attach() in it",
            )
        return
    try:
        script = read_script("python", loaded)
    except (OSError, SyntaxError, ValueError) as error:
        if cfg.engine != "python":  # or the check of its routes has said so
            yield fault(f"cannot read the script {loaded} ({error})", "correct it, or its path")
        return
    if script.attaches:
        yield ok(f"{loaded} attaches the module")
    else:
        yield fault(
            f"{loaded} never calls attach(), so the policy is not enforced and every call but an "
            "emergency call loses its priority",
            "import resource_priority, and call resource_priority.attach(handler) in mod_init",
        )


def check_kemi_callbacks(cfg: Cfg, script: Script, has_own_python: bool) -> Iterator[Finding]:
    callback = cfg.setting(r"kemi\.reply_route_callback") or _REPLY_CALLBACK
    if callback.lower() != "none" and callback != _REPLY_CALLBACK:
        yield fault(
            f"kemi.reply_route_callback is {callback}, so responses keep false marks, and no call "
            "in a pool is seen to be answered",
            f"remove that setting, and name the function {_REPLY_CALLBACK}",
        )
    if script.engine == "jsdt" and cfg.parameter("app_jsdt", "mode") == "0":
        yield fault(
            "app_jsdt has mode 0, which lacks require(), so the module's timer and its handling "
            "of responses cannot be loaded",
            'remove modparam("app_jsdt", "mode", 0)',
        )
    if script.engine == "python" or script.attaches:
        return
    remedy = f"load resource_priority{script.path.suffix} in it, and call attach() on its last line"
    if has_own_python or f"app_{script.engine}" in cfg.modules_after_include:
        yield fault(
            f"{script.path} never calls attach(), and the include cannot do that for it beside "
            "other Python or before its module is loaded, so no pool frees a place",
            remedy,
        )
    elif ("route", callback) in script.calls:
        yield warning(
            f"{script.path} has a {callback} and never calls attach(), so after a reload of the "
            "script each process overlooks responses until it next handles a request",
            remedy,
        )
