"""The models that ship with the package."""

from pathlib import Path

from hybridest import InputError, Model
from hybridest.errors import unknown
from hybridest_sim.quadruped.description import FEET, IMU, QUADRUPED_URDF

_FOLDER = Path(__file__).parent / "models"


def builtin_names() -> list[str]:
    return sorted(["quadruped", *(path.stem for path in _FOLDER.glob("*.toml"))])


def _quadruped() -> Model:
    """Made on loading, so that it is always what `hybridest robot` would write."""
    from hybridest import robot_model

    return robot_model(QUADRUPED_URDF, IMU, FEET)


def load_model(name: str | Path, folder: str | Path = ".") -> Model:
    """A model file, relative to `folder`; or, if there is no such file, a built-in model."""
    path = Path(folder, Path(name).expanduser())
    if not path.is_file() and str(name) in builtin_names():
        return _quadruped() if str(name) == "quadruped" else Model.load(_FOLDER / f"{name}.toml")
    if not path.exists() and not path.suffix and len(Path(name).parts) == 1:
        raise InputError(f"no such file, and {unknown('built-in model', name, builtin_names())}")
    return Model.load(path)
