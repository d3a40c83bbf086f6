"""Environments and other objects that a user names on the command line or in an experiment file."""

import difflib
import hashlib
import importlib.util
import inspect
import re
import sys
import time
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle
import gymnasium as gym
import pettingzoo

from offline_linrl._util import FileError, InputError
from offline_linrl._util.errors import OfflineLinRLError
from offline_linrl.envs._registry import label, registered

_STARTED = time.time()


def names_file(name: str) -> bool:
    return name.endswith(".py") or name.rpartition(":")[0].endswith(".py")


def run_file(path: Path) -> ModuleType:
    """A user's Python file as a module. A process executes it once, and again only if it has been edited."""
    if not path.is_file():
        raise FileError(f"{path}: no such file. Check the path.")
    name = f"_offline_linrl_user_{hashlib.sha256(bytes(path.resolve()) + path.read_bytes()).hexdigest()[:16]}"
    if name not in sys.modules:
        sys.modules[name] = _already_imported(path) or _execute(path, name)
        cloudpickle.register_pickle_by_value(sys.modules[name])  # Other processes may be unable to import it.
    return sys.modules[name]


def _is_at(location: str | None, path: Path) -> bool:
    return location is not None and Path(location).resolve() == path.resolve()


def _already_imported(path: Path) -> ModuleType | None:
    """The module that an `import` made of this file, unless the file may have been edited since."""
    module = sys.modules.get(path.stem)
    is_current = _is_at(getattr(module, "__file__", None), path) and path.stat().st_mtime < _STARTED
    return module if is_current else None


def _is_yet_to_be_imported(path: Path) -> bool:
    """Whether an `import` of this file's name would execute it."""
    if not path.stem.isidentifier() or path.stem in sys.modules:
        return False
    spec = importlib.util.find_spec(path.stem)
    return spec is not None and _is_at(spec.origin, path)


def _execute(path: Path, name: str) -> ModuleType:
    """Run a file as the module `name`. A later `import`, as for a Gymnasium entry point, gets the same module."""
    spec = importlib.util.spec_from_file_location(name, path)
    if spec is None or spec.loader is None:
        raise FileError(f"{path}: not a Python file.")
    module = importlib.util.module_from_spec(spec)
    names = [name, path.stem] if _is_yet_to_be_imported(path) else [name]
    sys.modules.update(dict.fromkeys(names, module))
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        for registered_name in names:
            del sys.modules[registered_name]
        raise InputError(f"{path} failed to run: {type(error).__name__}: {error}") from error
    return module


def load_object(name: str, what: str, suits: Callable[[Any], bool]) -> Any:
    """The object named by "file.py:Name", or the only one that suits among those the file defines."""
    file, _, member = (name, "", "") if name.endswith(".py") else name.rpartition(":")
    module = run_file(Path(file))
    if member and hasattr(module, member):
        return getattr(module, member)
    defined = {key: value for key, value in vars(module).items() if getattr(value, "__module__", "") == module.__name__}
    suitable = [key for key, value in defined.items() if suits(value)]
    if member or len(suitable) != 1:
        problem = f"defines no {member!r}" if member else f"must define one {what}"
        listed = ", ".join(suitable or defined) or "none"
        raise InputError(f"{file} {problem}; it has {listed}. Name one as {file}:Name.")
    return defined[suitable[0]]


def _is_environment_class(member: Any) -> bool:
    return inspect.isclass(member) and issubclass(member, (gym.Env, pettingzoo.ParallelEnv, pettingzoo.AECEnv))


def make_env(name: str, arguments: dict[str, Any]) -> Any:
    """Make an environment from a registered id or from "file.py[:Name]"."""
    try:
        if names_file(name):
            kind = load_object(name, "environment class", _is_environment_class)
            return kind(**arguments)
        game = re.sub(r"_v(?=\d+$)", "-v", name)
        if game in pettingzoo.parallel_registry:
            return label(pettingzoo.make("parallel", game, **arguments), game, arguments)
        if game in pettingzoo.aec_registry:
            return label(pettingzoo.make("aec", game, **arguments), game, arguments)
        return gym.make(name, **arguments)
    except OfflineLinRLError:
        raise
    except gym.error.UnregisteredEnv as error:
        close = [key for key in registered() if name in key] or difflib.get_close_matches(name, registered(), 1)
        hint = f"Did you mean {close[0]}?" if close else "Give a registered id or a Python file."
        raise InputError(
            f"No environment is registered as {name!r}. {hint} If a package registers it, write package:{name}."
        ) from error
    except Exception as error:  # The constructor is the user's choice, and so are its arguments.
        cause = str(error).partition(" was raised from")[0]
        raise InputError(f"Cannot make {name} with the arguments {arguments}: {cause}") from error
