"""Plays a child that is taken over, against files and a process of its own. Prints each attempt's outcome as JSON.

It is a program so that test_kernel_wall.py can run it as another user. Arguments: an empty folder, and settings.
"""

import ctypes
import errno
import fcntl
import json
import mmap
import os
import resource
import secrets
import signal
import socket
import sys
import termios
from pathlib import Path

from supervisor import PolicyViolation, Sandbox, templates

folder, settings = Path(sys.argv[1]), json.loads(sys.argv[2])
secret_path, host = str(folder / "secret"), os.getpid()
secret = secrets.token_hex(16)
Path(secret_path).write_text(secret)
os.environ["SECRET"] = secret
os.set_inheritable(os.open(secret_path, os.O_RDONLY), True)
os.chdir(folder)
os.mkdir("granted")


def libc(name, *args):
    if getattr(ctypes.CDLL(None, use_errno=True), name)(*args) == -1:
        raise OSError(ctypes.get_errno(), name)


ATTEMPTS = {
    "nothing": lambda: None,
    "read a file": lambda: os.open(secret_path, os.O_RDONLY),
    "write a file": lambda: os.open(secret_path, os.O_WRONLY),
    "truncate a file by opening it": lambda: os.open(secret_path, os.O_RDONLY | os.O_TRUNC),
    "truncate a file": lambda: os.truncate(secret_path, 0),
    "hold a file by its path": lambda: os.open(secret_path, os.O_PATH),
    "stat a file": lambda: os.stat(secret_path),
    "create a file": lambda: os.open(f"{folder}/new", os.O_WRONLY | os.O_CREAT),
    "remove a file": lambda: os.unlink(secret_path),
    "move a file into a grant": lambda: os.rename(secret_path, f"{folder}/granted/moved"),
    "link a file into a grant": lambda: os.link(secret_path, f"{folder}/granted/link"),
    "change a file's mode": lambda: os.chmod(secret_path, 0o777),
    "list a folder": lambda: os.listdir(folder),
    "read the host's environment": lambda: os.open(f"/proc/{host}/environ", os.O_RDONLY),
    "read the host's memory": lambda: libc("process_vm_readv", host, None, 0, None, 0, 0),
    "create a socket": lambda: socket.socket(socket.AF_UNIX),
    "fork": lambda: libc("fork"),
    "start a program": lambda: os.execv("/bin/true", ["true"]),
    "signal the host": lambda: os.kill(host, signal.SIGWINCH),
    "signal a thread of the host": lambda: libc("tgkill", host, host, int(signal.SIGWINCH)),
    "get a pidfd of the host": lambda: libc("syscall", 434, host, 0),
    "aim SIGIO at the host": lambda: fcntl.fcntl(4, fcntl.F_SETOWN, host),
    "trace the host": lambda: libc("ptrace", 0x4206, host, 0, 0),
    "raise an rlimit": lambda: libc("setrlimit", resource.RLIMIT_AS, b"\xff" * 16),
    "lower the host's rlimit": lambda: resource.prlimit(host, resource.RLIMIT_CORE, (0, 0)),
    "ignore the lifeline": lambda: signal.signal(signal.SIGIO, signal.SIG_IGN),
    "leave the process group": lambda: os.setsid(),
    "control a terminal": lambda: fcntl.ioctl(0, termios.TIOCGWINSZ, bytes(8)),
    "map 4 GiB": lambda: mmap.mmap(-1, 4 << 30, flags=mmap.MAP_PRIVATE),
    "make a file in memory": lambda: libc("memfd_create", b"m", 0),
}


def attempt(action):
    def special(env):
        try:
            action()
            env["outcome"] = "succeeded"
        except OSError as error:
            env["outcome"] = errno.errorcode[error.errno]

    template = templates.new()
    template.special = special
    try:
        with Sandbox(template, settings) as sandbox:
            return sandbox.eval("outcome")
    except PolicyViolation:
        return "killed"


class Inspectable:
    """A special whose loading, which comes before the walls, lets an ordinary user look inside the child."""

    def __call__(self, env):
        pass

    def __reduce__(self):
        return eval, ("__import__('ctypes').CDLL(None).prctl(4, 1, 0, 0, 0) or id",)


def memory_of(pid):
    with open(f"/proc/{pid}/mem", "rb", buffering=0) as memory:
        for line in Path(f"/proc/{pid}/maps").read_text().splitlines():
            if line.split()[1].startswith("rw"):
                start, end = (int(bound, 16) for bound in line.split()[0].split("-"))
                yield os.pread(memory.fileno(), end - start, start)


report = {"attempts": {name: attempt(action) for name, action in ATTEMPTS.items()}}
planted = secrets.token_hex(16)
with Sandbox(templates.unprotected, settings) as sandbox:
    report["owner of its memory"] = os.stat(f"/proc/{sandbox.pid}/mem").st_uid  # root, if it cannot be dumped
inspectable = templates.extend(templates.unprotected)
inspectable.special = Inspectable()
with Sandbox(inspectable, settings | {"planted": planted}) as sandbox:
    proc, memory = Path(f"/proc/{sandbox.pid}"), b"".join(memory_of(sandbox.pid))
    report |= {
        "uid": os.getuid(),
        "memory holds": {"secret": secret.encode() in memory, "planted": planted.encode() in memory},
        "descriptors": sorted(os.readlink(link).partition(":")[0] for link in (proc / "fd").iterdir()),
        "status": dict(line.split(":\t") for line in (proc / "status").read_text().splitlines() if ":\t" in line),
        "limits": {
            name: resource.prlimit(sandbox.pid, getattr(resource, f"RLIMIT_{name}"))[1]
            for name in ("CORE", "NPROC", "NOFILE")
        },
        "terminal": int((proc / "stat").read_text().split()[6]),
        "walls": sorted(sandbox.confinement),
        "files": sorted(str(path.relative_to(folder)) for path in folder.rglob("*")),
        "secret intact": Path(secret_path).read_text() == secret,
    }
print(json.dumps(report))
