"""Finds a pretrained model's files, in a folder or on the Hugging Face Hub, and their revision."""

from __future__ import annotations

import hashlib
from importlib.util import find_spec
from pathlib import Path

from rayforecast.errors import ModelUnavailable
from rayforecast.models.options import Pretrained

HUB_SECONDS = 10
"""How long the Hub may take to say that it has a model."""
_FILES = ["*.json", "*.safetensors"]
"""Neither code nor pickle is fetched."""


def missing_extra(name: str, wanted: Pretrained | None) -> str | None:
    if wanted is None or find_spec(wanted.library):
        return None
    return f"needs the extra: pip install 'rayforecast[{name}]'"


def locate(name: str, wanted: Pretrained) -> tuple[str, str]:
    """The local folder of model `name`, and its revision: the Hub's commit, or a folder's SHA-256."""
    if reason := missing_extra(name, wanted):
        raise ModelUnavailable(name, reason)
    source = Path(wanted.source)
    folder = source if source.is_absolute() else _from_hub(name, wanted)
    if not _is_whole(folder):
        raise ModelUnavailable(name, f"needs config.json and safetensors weights in {folder}, on every node")
    revision = _digest(folder) if source.is_absolute() else folder.name
    if source.is_absolute() and wanted.revision not in (None, revision):
        raise ModelUnavailable(
            name, f"needs revision {wanted.revision}, and {folder} holds {revision}. Restore it, or run again"
        )
    return str(folder), revision


def _is_whole(folder: Path) -> bool:
    return (folder / "config.json").is_file() and any(folder.glob("*.safetensors"))


def _digest(folder: Path) -> str:
    digest = hashlib.sha256()
    for path in [folder / "config.json", *sorted(folder.glob("*.safetensors"))]:
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


def _from_hub(name: str, wanted: Pretrained) -> Path:
    """A copy in the local cache is used as it is, without asking the Hub for a newer one."""
    import huggingface_hub as hub

    source, revision = wanted.source, wanted.revision
    cached = hub.try_to_load_from_cache(source, "config.json", revision=revision)
    if isinstance(cached, str) and _is_whole(Path(cached).parent):
        return Path(cached).parent
    try:
        # The download retries for a long time, so one short request first shows whether there is a network.
        hub.model_info(source, revision=revision, timeout=HUB_SECONDS)
        return Path(hub.snapshot_download(source, revision=revision, allow_patterns=_FILES))
    except Exception as error:  # The Hub's client raises those of whichever HTTP library it uses.
        raise ModelUnavailable(
            name,
            f"needs {source}, which is not cached and could not be fetched from the Hugging Face Hub "
            f"({type(error).__name__}). Check the name and the network, or give a folder as "
            f"model_options.{name}.model",
        ) from error
