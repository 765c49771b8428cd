"""The guest's disk, kernel and initial RAM disk, and the wheels and packages that go into it."""

import functools
import re
import shutil
import sys
import tempfile
import tomllib
from pathlib import Path

from tests.system import debian
from tests.system.cache import CACHE, CHECKOUT, cached
from tests.system.processes import run

PACKAGES = (
    "busybox-static chrony curl dbus iproute2 netbase procps python3 python3-numpy python3-venv "
    "qemu-guest-agent systemd systemd-sysv tzdata udev"
)
# Loaded in this order, so that virtio cards are numbered before igb ones.
MODULES = "virtio_pci virtio_blk virtio_console virtio_net virtio_rng crc32c_generic ext4 igb"
SPARE_MODULES = "parport_pc pps_parport"
"""A test loads these itself."""
MASKED = (
    "chrony.service systemd-timesyncd.service apt-daily.timer apt-daily-upgrade.timer e2scrub_all.timer "
    "e2scrub_reap.service fstrim.timer dpkg-db-backup.timer getty.target"
)
FILES = {
    "etc/hostname": "guest\n",
    "etc/hosts": "127.0.0.1 localhost guest\n::1 localhost\n",
    "etc/resolv.conf": "",
    "etc/apt/sources.list": "",
    "etc/pip.conf": "[global]\nno-index = true\nfind-links = /opt/wheels\ndisable-pip-version-check = true\n",
    "etc/systemd/network/eth0.network": "[Match]\nName=eth0\n[Network]\nAddress=10.0.2.15/24\n"
    "LinkLocalAddressing=no\n",
}
SUITES = ("bookworm", "trixie")
"""The releases that the Debian package is for."""
RELEASED = "8b93e81"
"""The commit of the last release."""
INIT = """#!/busybox sh
/busybox mkdir -p /dev /disk
/busybox mount -t devtmpfs dev /dev
for module in /modules/*; do /busybox insmod $module; done
until /busybox mount -t ext4 /dev/vda /disk; do /busybox sleep 0.1; done
exec /busybox switch_root /disk /sbin/init
"""


def _bootstrap(root, suite):
    # A mount namespace of its own keeps the chroot's /dev and /proc from outliving an interrupted build.
    options = ["--variant=apt", f"--include={PACKAGES}", suite, root, *debian.sources(suite)]
    run("unshare", "--mount", "mmdebstrap", *options, timeout_s=1800)
    for name, text in FILES.items():
        (root / name).write_text(text)
    chrony = root / "etc/chrony/chrony.conf"
    chrony.write_text(re.sub(r"(?m)^pool .*", "server 10.0.2.2 iburst", chrony.read_text()))
    run("chroot", root, "systemctl", "enable", "systemd-networkd.service")
    run("chroot", root, "systemctl", "mask", *MASKED.split())


def _install_dependencies(root, dependencies):
    """Fill /opt/wheels and the environment /opt/qsyncd here, where it is far quicker than under emulation."""
    version = run("chroot", root, "python3", "-V").stdout.split()[1]
    download = ["download", "--only-binary=:all:", f"--python-version={version}", "-d", root / "opt/wheels"]
    run(sys.executable, "-m", "pip", *download, *dependencies)
    clean = {"PATH": "/usr/sbin:/usr/bin"}
    run("chroot", root, "python3", "-m", "venv", "/opt/qsyncd", env=clean)
    run("chroot", root, "/opt/qsyncd/bin/pip", "install", *dependencies, env=clean)
    (root / "usr/local/bin/qsyncd").symlink_to("/opt/qsyncd/bin/qsyncd")


def _build_boot_files(folder, scratch, busybox):
    """Take Debian's generic kernel, and put the few modules that the guest needs in a RAM disk."""
    depends = run("apt-cache", "depends", "linux-image-amd64").stdout
    version = re.search(r"Depends: linux-image-(\S+)", depends)[1]
    run("apt-get", "download", f"linux-image-{version}", cwd=scratch)
    kernel, ramdisk = scratch / "kernel", scratch / "ramdisk"
    run("dpkg", "-x", *scratch.glob("linux-image-*.deb"), kernel)
    shutil.copy(kernel / f"boot/vmlinuz-{version}", folder / "vmlinuz")

    base = kernel if (kernel / "lib").exists() else kernel / "usr"
    run("depmod", "-b", base, version)
    for names, to in ((MODULES, ramdisk / "modules"), (SPARE_MODULES, folder / "modules")):
        plan = run("modprobe", "-d", base, "-S", version, "--show-depends", "-a", *names.split()).stdout
        to.mkdir(parents=True)
        for order, module in enumerate(dict.fromkeys(re.findall(r"insmod (\S+)", plan))):
            shutil.copy(module, to / f"{order:02}-{Path(module).name}")
    shutil.copy(busybox, ramdisk)
    (ramdisk / "init").write_text(INIT)
    (ramdisk / "init").chmod(0o755)
    names = "\n".join(str(path.relative_to(ramdisk)) for path in sorted(ramdisk.rglob("*")))
    run("cpio", "--create", "--format=newc", "-O", folder / "initrd", input=names, cwd=ramdisk)


def image(suite=None):
    """The folder that holds `disk` and, for the host's own release, the kernel's files for all."""
    suite = suite or debian.release()
    own = suite == debian.release()
    dependencies = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]["dependencies"]

    def build(folder):
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            root = Path(scratch, "root")
            _bootstrap(root, suite)
            _install_dependencies(root, dependencies)
            if own:
                _build_boot_files(folder, Path(scratch), root / "bin/busybox")
            run("mke2fs", "-t", "ext4", "-d", root, folder / "disk", "2G")

    recipe = (PACKAGES, MODULES, SPARE_MODULES, MASKED, FILES, INIT, dependencies)
    return cached("guest" if own else f"guest-{suite}", recipe, build)


@functools.cache
def wheel():
    """The name and the bytes of a wheel of the checkout as it is now."""
    with tempfile.TemporaryDirectory(dir=CACHE) as folder:
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", folder, CHECKOUT)
        (path,) = Path(folder).glob("*.whl")
        return path.name, path.read_bytes()


@functools.cache
def site_packages(make_wheel):
    """An archive of a wheel as pip installs it. Under emulation, pip would take a minute of every boot."""
    name, content = make_wheel()
    with tempfile.TemporaryDirectory(dir=CACHE) as scratch:
        file, site = Path(scratch, name), Path(scratch, "site")
        file.write_bytes(content)
        run(sys.executable, "-m", "pip", "install", "--no-deps", "--target", site, file, umask=0o022)
        command = site / "bin/qsyncd"
        command.write_text("#!/opt/qsyncd/bin/python3\n" + command.read_text().partition("\n")[2])
        return Path(shutil.make_archive(site, "gztar", site)).read_bytes()


def released_wheel():
    """The name and the bytes of a wheel of the last release, from the repository's history."""

    def build(folder):
        archive = folder / "source.tar"
        run(
            "git",
            "-c",
            "safe.directory=*",
            "archive",
            "--prefix=source/",
            "-o",
            archive,
            RELEASED,
            cwd=CHECKOUT,
        )
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", folder, archive)

    (path,) = cached("released", RELEASED, build).glob("*.whl")
    return path.name, path.read_bytes()


def chrony_package(suite):
    """The file with which a guest that has lost chrony can install it again."""
    (path,) = cached(f"chrony-{suite}", suite, lambda to: debian.download("chrony", to, suite)).glob("*.deb")
    return path
