"""What a container starts from: an image that buildah has built, or this machine in its place."""

import json
import re
import shlex
import shutil
import ssl
import sys
from dataclasses import dataclass, field, replace
from pathlib import Path

from tests.support.programs import output_of, require

SOURCE = Path(__file__).parents[2]
DOCKERFILE = SOURCE / "docker" / "Dockerfile"
TARGETS = ("cell", "loadtest")


@dataclass
class Image:
    files: dict
    """From a path in the container to one here."""
    env: dict = field(default_factory=lambda: {"PATH": "/usr/sbin:/usr/bin:/sbin:/bin"})
    user: str = "65534:65534"
    workdir: str = "/"
    entrypoint: list = field(default_factory=list)
    cmd: list = field(default_factory=list)
    healthcheck: list = field(default_factory=list)
    is_stand_in: bool = False


def this_machine(*entrypoint):
    """For another's image, whose program Debian has too."""
    tops = [Path("/", name) for name in ("bin", "etc", "lib", "lib64", "sbin", "usr")]
    files = {str(top): top for top in tops if top.exists()}
    return Image(files, entrypoint=list(entrypoint), is_stand_in=True)


def stand_ins():
    """By target: the Dockerfile's settings, over this environment's copy of the product."""
    base = this_machine()
    base.files |= {each: each for each in (sys.base_prefix, sys.prefix, str(SOURCE))}
    base.files |= {"/opt/edgeproxy": sys.prefix, "/source": SOURCE}
    base.files["/opt/healthcheck.py"] = DOCKERFILE.with_name("healthcheck.py")
    stages = {}
    for line in DOCKERFILE.read_text().replace("\\\n", " ").splitlines():
        match line.split(maxsplit=1):
            case ["FROM", rest]:
                parent, _, name = rest.split()
                image = stages[name] = replace(stages.get(parent, base))
            case ["ENV", rest]:
                image.env = image.env | dict(each.split("=", 1) for each in shlex.split(rest))
            case ["USER" | "WORKDIR" as word, rest]:
                setattr(image, word.lower(), rest)
            case ["ENTRYPOINT" | "CMD" | "HEALTHCHECK" as word, rest]:
                setattr(image, word.lower(), json.loads(rest[rest.index("[") :]))
    return {target: stages[target] for target in TARGETS}


class Buildah:
    """Needs root, and no container engine. All that it makes is in the one directory."""

    def __init__(self, directory):
        self._directory = directory
        storage = [f"--root={directory}/storage", f"--runroot={directory}/run"]
        self._command = [require("buildah"), *storage, "--storage-driver=vfs"]

    def __call__(self, *words):
        return output_of(*self._command, *words, cwd=SOURCE).strip()

    def images(self):
        self._make_base()
        return {target: self._build(target) for target in TARGETS}

    def _make_base(self):
        container = self("from", "scratch")
        root = Path(self("mount", container))
        output_of(require("debootstrap"), "--variant=minbase", "bookworm", root)
        for package in root.glob("var/cache/apt/archives/*.deb"):
            package.unlink()
        shutil.rmtree(root / "var/lib/apt/lists")
        self._lend_way_to_packages(root)
        self("commit", "--rm", container, "base")

    def _lend_way_to_packages(self, root):
        """A machine may reach the package index only by a mirror, or an authority of its own."""
        listed = output_of(sys.executable, "-m", "pip", "config", "list")
        own = dict(re.findall(r"^.*\.(cert|index-url|proxy)='(.*)'$", listed, re.MULTILINE))
        if authorities := own.get("cert") or ssl.get_default_verify_paths().cafile:
            shutil.copy(authorities, root / "etc/pip-authorities.pem")
            own["cert"] = "/etc/pip-authorities.pem"
        lines = (f"{key} = {value}\n" for key, value in own.items())
        (root / "etc/pip.conf").write_text("[global]\n" + "".join(lines))

    def _build(self, target):
        flags = ["--isolation=chroot", "--format=docker", "--pull-never", f"--tag={target}"]
        flags += ["--build-arg=BASE_IMAGE=localhost/base", f"--file={DOCKERFILE}"]
        # The cell must be what a build with no target gives.
        self("build", *flags, *[f"--target={target}"] * (target != "cell"), ".")
        config = json.loads(self("inspect", "--type=image", target))["Docker"]["config"]
        root = Path(self("mount", self("from", f"--name={target}", target)))
        (root / "etc/hosts").touch()
        tops = (top for top in root.iterdir() if top.name not in ("dev", "proc", "sys"))
        return Image(
            files={f"/{top.name}": top for top in tops},
            env=dict(each.split("=", 1) for each in config["Env"]),
            user=config["User"],
            workdir=config["WorkingDir"] or "/",
            entrypoint=config["Entrypoint"],
            cmd=config["Cmd"] or [],
            healthcheck=config.get("Healthcheck", {}).get("Test", [])[1:],
        )
