"""A folder of finished chunks. docs/checkpoints.md defines the format, which must stay readable."""

import contextlib
import io
import json
import os
import re
import threading
import uuid
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxcp._sweep.identity import difference
from jaxcp._sweep.results import Results

_FORMAT, _VERSION = "jaxcp sweep", 1
_MANIFEST = "sweep.json"
_CHUNK = re.compile(r"chunk-(\d{12})-(\d{12})\.npz")
_TEMPORARY = re.compile(rf"(sweep\.\w+|{_CHUNK.pattern})\.[0-9a-f]{{32}}\.tmp")


class CheckpointError(ValueError):
    """A checkpoint folder is in use, is another sweep's or cannot be read. It is left as it is."""


class Checkpoint:
    """Opening one reads its intact chunks into `results`, or refuses it and changes nothing."""

    def __init__(
        self, folder: Path, description: dict[str, Any], results: Results, start: list[np.ndarray]
    ) -> None:
        self._folder, self._lock = folder, threading.Lock()
        self._manifest = {"format": _FORMAT, "version": _VERSION, **description}
        # Asked before reading, since another process of this sweep may write it at any moment.
        had_manifest = (folder / _MANIFEST).exists()
        self._stored = stored = self._read_manifest()
        if stored is not None:
            self._manifest |= {"id": stored["id"], "results": stored["results"]}
        self._results, self._stored_results = description["results"], self._manifest["results"]
        self._names = ["failed", *(f"result_{i}" for i in range(len(self._stored_results)))]
        self._names += [f"next_start_{i}" for i in range(len(start))]
        self.has_same_program = stored is None or stored["program"] == description["program"]
        """False if other software wrote the chunks, so that only their results can be compared."""
        self.chunks: list[tuple[int, int]] = []
        self.starts = {0: start}
        """Where a path starts, and where it goes on from after each chunk."""
        for first, stop, arrays in self._read_chunks(results, start):
            results.write(first, arrays[: len(results.arrays)])
            self.chunks.append((first, stop))
            self.starts[stop] = arrays[len(results.arrays) :]
        if stored is None:
            # Intact chunks carry the sweep's id, so they can stand in for a damaged manifest.
            if had_manifest and not self.chunks:
                raise self.refusal(f"its {_MANIFEST} is damaged or is not jaxcp's")
            self._update_manifest()

    def refusal(self, reason: str) -> CheckpointError:
        return CheckpointError(
            f"the checkpoint in {self._folder} does not belong to this sweep: {reason}. Nothing in "
            "it was changed. Repeat the original call to resume it, or name another folder."
        )

    def store(self, first: int, stop: int, arrays: list[np.ndarray]) -> None:
        self._update_manifest()
        converted = _converted(arrays, self._results, self._stored_results)
        if converted is None:
            return
        members: dict[str, Any] = dict(zip(self._names, converted, strict=True))
        members["label"] = np.array(self._label(first, stop))
        self._write(f"chunk-{first:012}-{stop:012}.npz", lambda file: np.savez(file, **members))

    def snap_to_zero(self) -> None:
        """Remove what killed runs left half written."""
        for path in self._paths(_TEMPORARY):
            with contextlib.suppress(OSError):
                path.unlink()

    def _label(self, first: int, stop: int) -> str:
        return f"{self._manifest['id']} {first} {stop}"

    def _paths(self, pattern: re.Pattern[str]) -> list[Path]:
        return sorted(path for path in self._folder.glob("*") if pattern.fullmatch(path.name))

    def _read_manifest(self) -> dict[str, Any] | None:
        """None if it is missing or damaged."""
        try:
            stored = json.loads((self._folder / _MANIFEST).read_bytes())
            if stored["format"] != _FORMAT:
                return None
            if stored["version"] != _VERSION:
                reason: str | None = (
                    f"it has format version {stored['version']}, and this release of jaxcp reads "
                    f"only up to {_VERSION}"
                )
            else:
                stored = {name: stored[name] for name in self._manifest}
                reason = difference(stored, self._manifest)
        except (FileNotFoundError, ValueError, LookupError, TypeError, AttributeError):
            return None
        if reason is not None:
            raise self.refusal(reason)
        return stored

    def _read_chunks(
        self, results: Results, start: list[np.ndarray]
    ) -> Iterator[tuple[int, int, list[np.ndarray]]]:
        for path in self._paths(_CHUNK):
            first, stop = map(int, path.stem.split("-")[1:])
            members = _read_archive(path)
            label = str(members.get("label", ""))
            if label and label.split()[0] != self._manifest["id"]:
                raise self.refusal(f"another sweep wrote {path.name}")
            if label != self._label(first, stop):
                continue
            wanted = [*results.read(first, stop), *start]
            if not members.keys() >= set(self._names):
                continue
            found = [members[name] for name in self._names]
            arrays = _converted(found, self._stored_results, self._results)
            if arrays is not None and all(map(_is_like, arrays, wanted)):
                yield first, stop, [x.view(y.dtype) for x, y in zip(arrays, wanted, strict=True)]

    def _update_manifest(self) -> None:
        def write(file: IO[bytes]) -> None:
            file.write(json.dumps(self._manifest, indent=1).encode() + b"\n")
            # A chunk that a power cut damages is computed again, so only this file is synced.
            file.flush()
            os.fsync(file.fileno())

        with self._lock:
            if self._stored != self._manifest:
                self._write(_MANIFEST, write)
                self._stored = self._manifest

    def _write(self, name: str, write: Callable[[IO[bytes]], None]) -> None:
        """The file appears whole or not at all."""
        path, temporary = self._folder / name, self._folder / f"{name}.{uuid.uuid4().hex}.tmp"
        try:
            with temporary.open("wb") as file:
                write(file)
            os.replace(temporary, path)
        except OSError as error:
            if isinstance(error, FileNotFoundError) and (self._folder / _MANIFEST).exists():
                return  # where there are no locks, another run may have finished and tidied up
            error.add_note(
                f"jaxcp could not write {path}. The chunks stored so far are intact, and the same "
                "call resumes from them."
            )
            raise
        finally:
            temporary.unlink(missing_ok=True)


def _read_archive(path: Path) -> dict[str, np.ndarray]:
    """The arrays of an .npz file, or none if it is damaged: reading a member checks its CRC."""
    try:
        with zipfile.ZipFile(path) as archive:
            return {
                name.removesuffix(".npy"): np.load(
                    io.BytesIO(archive.read(name)), allow_pickle=False
                )
                for name in archive.namelist()
            }
    except Exception:  # damage surfaces as errors of many kinds
        return {}


def _converted(
    arrays: list[np.ndarray], source: list[dict[str, Any]], target: list[dict[str, Any]]
) -> list[np.ndarray] | None:
    """A chunk's arrays in the layout of another release, or None if that would lose something.

    Releases differ in the length of a history, and in which problems have a certificate.
    """
    if source == target:
        return arrays
    failed, *rest = arrays
    found = {each["name"]: array for each, array in zip(source, rest, strict=False)}
    converted = [failed]
    for each in target:
        name, shape = each["name"], (len(failed), *each["shape"])
        array = found.pop(name, None)
        if name.endswith(".history") and array is not None:
            if not np.isnan(array[..., shape[-1] :]).all():
                return None
            padding = np.full((*shape[:-1], max(shape[-1] - array.shape[-1], 0)), np.nan)
            array = np.concatenate([array[..., : shape[-1]], padding], -1, dtype=array.dtype)
        elif array is None or (name.endswith(".certificate") and array.shape != shape):
            if array is not None and array.any():
                return None
            array = np.zeros(shape, each["dtype"])
        converted.append(array)
    return None if any(x.any() for x in found.values()) else converted + rest[len(source) :]


def _is_like(array: np.ndarray, wanted: np.ndarray) -> bool:
    """NumPy stores the dtypes that are not its own, such as bfloat16, as plain bytes."""
    dtypes = wanted.dtype, np.dtype(f"V{wanted.dtype.itemsize}")
    return array.shape == wanted.shape and array.dtype in dtypes
