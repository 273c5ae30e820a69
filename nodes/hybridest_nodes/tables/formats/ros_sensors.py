"""ROS's Imu and JointState messages, under the names that models read."""

from collections import Counter
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from hybridest.spelling import as_name
from hybridest_nodes.message import Message

IMU, JOINT_STATE = "sensor_msgs/msg/Imu", "sensor_msgs/msg/JointState"
_IMU_VECTORS = {"acc": "linear_acceleration", "gyro": "angular_velocity"}
_JOINT_ARRAYS = {"position": "", "velocity": "_velocity", "effort": "_effort"}


def imu_fields(imu: Any) -> dict[str, float]:
    """A covariance that starts with -1 is how ROS says that the device has no such sensor."""
    return {
        f"{name}_{axis}": getattr(getattr(imu, field), axis)
        for name, field in _IMU_VECTORS.items()
        if getattr(imu, f"{field}_covariance")[0] != -1
        for axis in "xyz"
    }


@lru_cache(1024)
def _field_names(joints: tuple[str, ...]) -> list[str]:
    """Joints that would be spelt alike stay as they are."""
    counts = Counter(map(as_name, joints))
    return [as_name(joint) if counts[as_name(joint)] == 1 else joint for joint in joints]


def joint_fields(state: Any, topic: str, notes: dict[str, None]) -> dict[str, float]:
    """Only this message's `name` says which joint each number is for."""
    names, found = _field_names(tuple(state.name)), dict[str, float]()
    if len(set(names)) < len(names):
        notes[f"{topic}: messages that name a joint twice gave no joint's columns"] = None
        return found
    for field, end in _JOINT_ARRAYS.items():
        values = getattr(state, field).tolist()
        if len(values) == len(names):
            found |= {name + end: value for name, value in zip(names, values, strict=True)}
        elif values:
            notes[f"{topic}: where {field} and name differ in length, they were not paired"] = None
    return found


def is_imu(message: Message) -> bool:
    return all(field in message for field in _IMU_VECTORS.values())


def joints_named(message: Mapping[str, Any]) -> list[str]:
    """None, unless it is a JointState."""
    names = message.get("name")
    is_state = isinstance(names, list) and all(field in message for field in _JOINT_ARRAYS)
    return [str(name) for name in names or ()] if is_state else []
