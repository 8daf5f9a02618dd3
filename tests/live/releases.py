"""An environment that holds the released code, until this checkout's is installed over it."""

import shutil
import subprocess
import sysconfig
import venv
from pathlib import Path

RELEASED = "d893171420ab2567b15a32b83bba191c7eb98998"
_CHECKOUT = Path(__file__).parents[2]
_SHIPPED = ("etc", "kamailio", "opensips")


def unpack_release(directory):
    """From the history, so a shallow clone needs git fetch --unshallow first."""
    git = ["git", "-c", "safe.directory=*", "-C", _CHECKOUT]
    archive = subprocess.check_output([*git, "archive", RELEASED, "rp_module", *_SHIPPED])
    subprocess.run(["tar", "-x", "-C", directory], input=archive, check=True)
    return directory


class Installation:
    """Laid out as pip lays out the wheel. The dependencies are those of the tests' environment."""

    def __init__(self, directory, release):
        venv.create(directory, symlinks=True)
        site_packages = Path(sysconfig.get_path("purelib", "venv", {"base": directory}))
        for dependency in Path(sysconfig.get_path("purelib")).iterdir():
            if dependency.suffix != ".pth" and dependency.name != "rp_module":
                (site_packages / dependency.name).symlink_to(dependency)
        self.package = site_packages / "rp_module"
        self.rpctl = directory / "bin" / "rpctl"
        self.rpctl.write_text(
            f"#!{directory}/bin/python\nfrom rp_module.cli.main import main\nmain()\n"
        )
        self.rpctl.chmod(0o755)
        self._install(release)

    def upgrade(self):
        shutil.rmtree(self.package)
        self._install(_CHECKOUT)

    def run(self, *arguments):
        return subprocess.run([self.rpctl, *arguments], capture_output=True, text=True, timeout=60)

    def _install(self, source):
        shutil.copytree(source / "rp_module", self.package)
        for name in _SHIPPED:
            shutil.copytree(source / name, self.package / "_shipped" / name)
