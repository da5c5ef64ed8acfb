"""Writes a file whole or not at all, and opens only what `PanelResults.save` wrote."""

import io
import os
import pickle
import secrets
import shutil
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import IO, Any

from panelhet.exceptions import OptionError, PanelDataError

File = str | os.PathLike[str] | IO[bytes]


def write(target: File, content: bytes) -> None:
    """Write to an open file, or to a path."""
    if not isinstance(target, str | os.PathLike):
        _binary(target, "write").write(content)
        return
    if os.path.exists(target) and not os.path.isfile(target):  # a pipe cannot be replaced
        Path(target).write_bytes(content)
        return
    try:
        _replace(Path(os.path.realpath(target)), content)
    except OSError as error:  # name the user's file, not the draft
        raise OSError(error.errno, error.strerror or str(error), os.fspath(target)) from None


def _replace(path: Path, content: bytes) -> None:
    """Write a draft beside the file and rename it, so that a failure leaves the old file."""
    draft = path.with_name(f".panelhet-{secrets.token_hex(8)}.tmp")
    if existed := path.exists():
        path.open("ab").close()  # a rename alone would overwrite a read-only file
    try:
        with draft.open("xb") as file:
            if existed:
                with suppress(OSError, AttributeError):  # not every system or user may do these
                    shutil.copymode(path, draft)
                    os.chown(draft, -1, path.stat().st_gid)
                    os.chown(draft, path.stat().st_uid, -1)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def read(source: File | bytes) -> Any:
    """Return the results in a file."""
    with ExitStack() as stack:
        file: Any
        if isinstance(source, str | os.PathLike):
            file = stack.enter_context(open(source, "rb"))
        else:
            file = _binary(source, "read")
            _refuse_replaced(file)
        try:
            call = _ResultsUnpickler(file).load()
        except Exception as error:  # pickle documents no list of what bad bytes may raise
            raise damaged(source) from error
    if not isinstance(call, partial):
        raise damaged(source)
    return call()


def _refuse_replaced(file: Any) -> None:
    """Saving to a path replaces the file, so a handle from before then reads what it held then."""
    name = getattr(file, "name", None)
    try:
        is_old = isinstance(name, str) and os.fstat(file.fileno()).st_nlink == 0
    except (OSError, ValueError, AttributeError):  # it is no file on a disk
        return
    if is_old and os.path.exists(str(name)):
        raise PanelDataError(
            f"{name} was saved anew since it was opened. Load it by its name, or open it again."
        )


def damaged(source: object) -> PanelDataError:
    name = os.fspath(source) if isinstance(source, str | os.PathLike) else "The content"
    return PanelDataError(f"{name} is damaged, or was not written by PanelResults.save.")


def _binary(file: Any, method: str) -> Any:
    if isinstance(file, io.TextIOBase) or not hasattr(file, method):
        raise OptionError(
            f"fname must be a path, or a file open in binary mode ('{method[0]}b'), "
            f"not {type(file).__name__}. Wrap bytes in io.BytesIO."
        )
    return file


class _ResultsUnpickler(pickle.Unpickler):
    """Finds a file's one call, ``panelhet.load(bytes)``, and runs nothing of a foreign pickle."""

    def find_class(self, module: str, name: str) -> Callable[..., Any]:
        if (module, name) == ("_codecs", "encode"):  # how protocols 0 to 2 spell bytes
            return str.encode
        if (module, name) != ("panelhet", "load"):
            raise pickle.UnpicklingError(f"It holds a {module}.{name}.")
        load = super().find_class(module, name)
        return lambda packed: partial(load, packed)
