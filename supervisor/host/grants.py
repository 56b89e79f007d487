"""Works out, in the host, which files a child may open."""

import functools
import glob
import itertools
import os
import re

from supervisor.errors import ConfigError

_MOST_MODULES = 500
_LOADER_CACHE = "/etc/ld.so.cache"


def granted_paths(key: str, paths: list[str] | None) -> list[bytes]:
    for path in paths or ():
        if not os.path.exists(path):
            raise ConfigError(f"{key}: {path!r} does not exist; to let a script create a file, grant its folder")
    return [os.fsencode(os.path.realpath(path)) for path in paths or ()]


def c_module_paths(templates: list[str]) -> list[bytes]:
    """The folders of `cpath`, the modules that links in them lead to, and the libraries that these need."""
    paths: set[str] = set()
    modules: set[str] = set()
    for template in templates:
        before, mark, after = template.partition("?")
        paths.add(os.path.dirname(before) if mark else template)
        for levels in range(3):
            pattern = glob.escape(before) + "*/" * levels + "*" + "*".join(map(glob.escape, after.split("?")))
            found = itertools.islice(glob.iglob(pattern if mark else glob.escape(template)), _MOST_MODULES)
            modules.update(filter(_is_elf, map(os.path.realpath, found)))
    if modules:
        paths |= {*modules, *_linked_libraries(frozenset((path, os.stat(path).st_mtime_ns) for path in modules))}
        paths.add(_LOADER_CACHE)
    return [os.fsencode(path) for path in paths if os.path.exists(path)]


def _is_elf(path: str) -> bool:
    if not os.path.isfile(path) or not os.access(path, os.R_OK):
        return False
    with open(path, "rb") as file:
        return file.read(4) == b"\x7fELF"


@functools.lru_cache(maxsize=64)
def _linked_libraries(modules: frozenset[tuple[str, int]]) -> list[str]:
    import subprocess  # few hosts get here, and it is slow to load

    try:
        command = ["ldd", *(path for path, _ in modules)]
        listing = subprocess.run(command, capture_output=True, stdin=subprocess.DEVNULL, timeout=30).stdout
    except (OSError, subprocess.TimeoutExpired):
        return []  # a module that needs more than the libraries already loaded will say which one it cannot open
    return list(filter(_is_elf, map(os.fsdecode, re.findall(rb"=> (/.*) \(0x", listing))))
