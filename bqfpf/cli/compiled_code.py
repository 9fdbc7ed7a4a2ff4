"""JAX's cache of compiled programs on disk, which makes a command's second run quick."""

import os
import re
import zlib
from contextlib import suppress
from pathlib import Path

import jax

_CACHE_BYTES = 500_000_000
_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '(.+?)'")


def keep_compiled_code() -> None:
    """In the user's cache folder, unless JAX has been given one."""
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    with suppress(OSError, RuntimeError):  # with no home to write to, it compiles each time
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = home / "bqfpf" / "compiled"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        entries = [(file.stat().st_mtime, file.stat().st_size, file) for file in folder.iterdir()]
        total = 0
        for _, size, file in sorted(entries, reverse=True):
            if (total := total + size) > _CACHE_BYTES:
                file.unlink()
        jax.config.update("jax_compilation_cache_dir", str(folder))


def repair(warning: str) -> bool:
    """Remove the entry that JAX warns of, since it never writes over one. Says if it did warn."""
    unreadable = _UNREADABLE.match(warning)
    if unreadable is None:
        return False
    folder = Path(jax.config.values["jax_compilation_cache_dir"])
    # The warning names the program, of which there may be several entries.
    for file in folder.glob("*-cache"):
        with suppress(OSError):
            if file.name.startswith(f"{unreadable[1]}-") and not _is_whole(file.read_bytes()):
                file.unlink()
    return True


def _is_whole(entry: bytes) -> bool:
    """An entry in another compression cannot be told from a damaged one, and is compiled anew."""
    try:
        zlib.decompress(entry)
    except zlib.error:
        return False
    return True
