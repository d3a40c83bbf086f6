"""The classes that files may name. A file never causes an import: its class must be here already."""

from typing import Any

from offline_linrl._util.checks import show
from offline_linrl._util.errors import FileError, InputError, warn


def built_in(kind: type) -> bool:
    return kind.__module__.startswith("offline_linrl.")


class Registry(dict[str, Any]):
    def add(self, *kinds: type) -> None:
        """A class that is defined again, as in a notebook, replaces its earlier self."""
        for kind in kinds:
            earlier = self.get(kind.__name__, kind)
            if earlier is not kind and built_in(earlier):
                raise InputError(f"A registered class needs a name of its own, but {kind.__name__} is ours. Rename it.")
            self[kind.__name__] = kind

    def origin(self, kind: type) -> dict[str, str]:
        """What a file says of a user's class besides its name, to tell people where it is."""
        if built_in(kind):
            return {}
        if self.get(kind.__name__) is not kind:
            warn(
                f"{kind.__name__} is not registered. To open this file, first call ol.extend.register({kind.__name__})."
            )
        return {"module": kind.__module__}

    def find(self, name: str, record: dict[str, Any]) -> Any:
        if "module" in record and (name not in self or built_in(self[name])):
            raise UnregisteredError(
                f"needs the class {show(name)}, which is not registered. Import the module that defines it (it was "
                f"{show(record['module'])}; on the command line, --import FILE.py), with @ol.extend.register on it."
            )
        return self[name]


class UnregisteredError(FileError, InputError):
    """A healthy file names a class that this process does not know."""
