"""Finding and composing config files, and reading users' own however they were saved."""

import io
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_search_path_impl import ConfigSearchPathImpl
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra._internal.sources_registry import SourcesRegistry
from hydra.plugins.config_source import ConfigResult
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from pipeline.errors import InputError
from pipeline.texts import decode

# Groups whose files set top-level keys, whether or not they say so.
GLOBAL_GROUPS = ("model", "experiment")
_SHIPPED, _USERS_OWN = "main", "command-line"  # Hydra's names for who provides a file


class ConfigFile(NamedTuple):
    """A shipped file or a user's file that went into a config."""

    package: str  # the section that its keys go into, or "" for the top level
    content: Any  # as nested dicts
    is_preset: bool  # whether it is a shipped model or network


class Composed(NamedTuple):
    config: DictConfig
    files: list[ConfigFile]


class Loader(ConfigLoaderImpl):
    """Hydra's loader, which also tells which files it composed."""

    def __init__(self, config_dir: Path | None) -> None:
        super().__init__(_search_path(config_dir))
        self._files: list[ConfigFile] = []

    def compose(self, config_name: str, overrides: list[str]) -> Composed:
        """Compose a top-level config with the overrides that choose its groups' files."""
        self._files = []
        with warnings.catch_warnings(action="ignore"):  # Hydra's advice on upgrading from 1.0
            config = self.load_configuration(config_name, overrides, RunMode.RUN, False)
        return Composed(config, self._files)

    def _load_single_config(self, default: Any, repo: Any) -> ConfigResult:
        file = repo.load_config(default.config_path)
        if file.provider in (_SHIPPED, _USERS_OWN):
            in_preset_group = default.config_path.startswith(("model/", "network/"))
            is_preset = in_preset_group and file.provider == _SHIPPED
            content = OmegaConf.to_container(file.config)
            self._files.append(ConfigFile(default.package, content, is_preset))
        return super()._load_single_config(default, repo)


class _UsersFiles(FileConfigSource):
    """A source of config files in the user's own folder."""

    @staticmethod
    def scheme() -> str:
        return "pilotcore"

    def load_config(self, config_path: str) -> ConfigResult:
        """Read one of the user's YAML files, in whatever encoding it was saved."""
        file = Path(self.path, self._normalize_file_name(config_path))
        # Text pasted from a page indents with spaces that YAML would take for part of a key.
        text = decode(file.read_bytes()).replace("\xa0", " ")
        stream = io.StringIO(text)
        stream.name = str(file)  # for YAML's messages
        config = OmegaConf.load(stream)
        if not isinstance(config, DictConfig):
            raise InputError(f"{file} holds no keys: write a line of `key: value` for each")
        declared = re.search(r"(?m)^\s*#\s*@package\s+(\S+)", text)
        is_global = config_path.partition("/")[0] in GLOBAL_GROUPS
        package = declared[1] if declared else "_global_" if is_global else None
        path = f"{self.scheme()}://{self.path}"
        return ConfigResult(self.provider, path, config, {"package": package})


def _search_path(config_dir: Path | None) -> ConfigSearchPathImpl:
    """Return where Hydra looks for files: the user's folder, and then the shipped one."""
    package = Path(__file__).resolve().parents[1]
    shipped = package / "conf" if (package / "conf").is_dir() else package.parent / "conf"
    path = ConfigSearchPathImpl()
    path.append("hydra", "pkg://hydra.conf")
    if config_dir is not None:
        if not config_dir.is_dir():
            raise InputError(f"--config-dir {config_dir} is not a folder")
        SourcesRegistry.instance().register(_UsersFiles)
        # Ahead of ours. Hydra would put it behind, and ignore a file that has a shipped one's name.
        path.append(_USERS_OWN, f"{_UsersFiles.scheme()}://{config_dir.resolve()}")
    path.append(_SHIPPED, f"file://{shipped}")
    path.append("schema", "structured://")
    return path
