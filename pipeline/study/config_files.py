"""Finding config files, and reading users' own however they were saved."""

import io
import re
from pathlib import Path

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_search_path_impl import ConfigSearchPathImpl
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra._internal.sources_registry import SourcesRegistry
from hydra.plugins.config_source import ConfigResult
from omegaconf import DictConfig, OmegaConf

from pipeline.errors import InputError
from pipeline.texts import decode

# Groups whose files set top-level keys, whether or not they say so.
GLOBAL_GROUPS = ("model", "experiment")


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


def loader(config_dir: Path | None) -> ConfigLoaderImpl:
    """Return a loader that looks in the user's folder, and then in the shipped one.

    Hydra's public `initialize` has one folder, and would disturb a program that uses Hydra itself.
    """
    package = Path(__file__).resolve().parents[1]
    shipped = package / "conf" if (package / "conf").is_dir() else package.parent / "conf"
    path = ConfigSearchPathImpl()
    path.append("hydra", "pkg://hydra.conf")
    if config_dir is not None:
        if not config_dir.is_dir():
            raise InputError(f"--config-dir {config_dir} is not a folder")
        SourcesRegistry.instance().register(_UsersFiles)
        # Ahead of ours. Hydra would put it behind, and ignore a file that has a shipped one's name.
        path.append("command-line", f"{_UsersFiles.scheme()}://{config_dir.resolve()}")
    path.append("main", f"file://{shipped}")
    path.append("schema", "structured://")
    return ConfigLoaderImpl(path)
