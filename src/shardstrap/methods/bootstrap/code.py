"""The user's function as code: named, sent to workers, and recognised again."""

import pickle
import sys
import sysconfig
import threading
import uuid
from dataclasses import dataclass
from functools import partial
from hashlib import blake2b
from pathlib import Path
from typing import Any

from shardstrap.errors import OptionError

_REGISTRY = threading.Lock()  # cloudpickle keeps one list of by-value modules for the process.


def _innermost(statistic: Any) -> Any:
    while isinstance(statistic, partial) or hasattr(statistic, "__wrapped__"):
        statistic = statistic.func if isinstance(statistic, partial) else statistic.__wrapped__
    return statistic if hasattr(statistic, "__qualname__") else type(statistic)


def name_of(statistic: Any) -> str:
    """The function as "package.module:function"."""
    function = _innermost(statistic)
    return f"{getattr(function, '__module__', '')}:{function.__qualname__}"


def own_module(statistic: Any) -> str | None:
    """The user's own package or module that defines the function; None for an installed one."""
    name = name_of(statistic).partition(":")[0]
    file = getattr(sys.modules.get(name), "__file__", None)
    package = name.partition(".")[0]
    if file is None or package in ("__main__", "shardstrap"):
        return None
    path = Path(file)
    if path.is_relative_to(sysconfig.get_path("stdlib")) or any(
        part.endswith(("site-packages", "dist-packages")) for part in path.parts
    ):
        return None
    return package if package in sys.modules else name


def _pickled(value: Any, module: str | None) -> bytes:
    import cloudpickle

    with _REGISTRY:
        if module in sys.modules and module not in cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(sys.modules[module])
            try:
                return bytes(cloudpickle.dumps(value))
            except (pickle.PicklingError, TypeError):
                pass  # It uses something that cannot travel, so the workers must import it.
            finally:
                cloudpickle.unregister_pickle_by_value(sys.modules[module])
        return bytes(cloudpickle.dumps(value))


@dataclass(frozen=True)
class Portable:
    """A value that takes the code of the user's `module` along, since workers may not have it."""

    value: Any
    module: str | None

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            return _arrive, (_pickled(self.value, self.module),)
        except (pickle.PicklingError, TypeError) as error:
            raise OptionError(
                f"The statistic cannot be sent to the workers: {error}. Create such objects "
                "inside the function, or use the local executor."
            ) from error


def _arrive(pickled: bytes) -> Portable:
    return Portable(pickle.loads(pickled), None)


def digest(statistic: Any) -> str:
    """A hash of the function's code and of the values it closes over; unique if it has none."""
    try:
        return blake2b(_pickled(statistic, own_module(statistic)), digest_size=16).hexdigest()
    except Exception:  # Any object may refuse in its own way, and then no draws are reused.
        return uuid.uuid4().hex
