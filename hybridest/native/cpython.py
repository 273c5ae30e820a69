"""Python's objects in a `locked_entry`, each as its address, and CPython's functions on them."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import NativeValue, box, intrinsic, models, register_model, unbox

from hybridest.native.record import Record, numba_type


class _Object(types.Type):
    """As an argument it is borrowed. As a result it is handed over, and null raises its error."""


_OBJECT, _ADDRESS = _Object("Object"), types.intp


@register_model(_Object)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Object) -> None:
        super().__init__(manager, kind, cgutils.intp_t)


@unbox(_Object)
def _unbox(kind: _Object, given: Any, c: Any) -> Any:
    return NativeValue(c.builder.ptrtoint(given, cgutils.intp_t))


@box(_Object)
def _box(kind: _Object, address: Any, c: Any) -> Any:
    return c.builder.inttoptr(address, c.pyapi.pyobj)


def _cast(result: Any) -> Any:
    @intrinsic
    def cast(typer: Any, value: Any) -> Any:
        return result(value), lambda context, builder, signature, arguments: arguments[0]

    return cast


address_of_object, object_at = _cast(_ADDRESS), _cast(_OBJECT)


def taking_objects(function: Any, record: type[Record], *rest: Any) -> Any:
    """The entry, compiled for a record and then these types, where `object` is any object."""
    kinds = (_OBJECT if one is object else numba_type(one) for one in rest)
    return function.compile((record._numba_type_, *kinds))


def _function(name: str, result: Any, *arguments: Any) -> Any:
    return types.ExternalFunction(name, result(*arguments))


type_of = _function("PyObject_Type", _ADDRESS, _ADDRESS)
hold = _function("Py_IncRef", types.void, _ADDRESS)
let_go = _function("Py_DecRef", types.void, _ADDRESS)
failure = _function("PyErr_Occurred", _ADDRESS)
forget_failure = _function("PyErr_Clear", types.void)
unlock = _function("PyEval_SaveThread", _ADDRESS)
lock = _function("PyEval_RestoreThread", types.void, _ADDRESS)

as_float = _function("PyFloat_AsDouble", types.float64, _ADDRESS)
new_float = _function("PyFloat_FromDouble", _ADDRESS, types.float64)
new_int = _function("PyLong_FromSsize_t", _ADDRESS, types.intp)
doubles_in = _function("PyBytes_AsString", types.CPointer(types.float64), _ADDRESS)
look_up = _function("PyDict_GetItem", _ADDRESS, _ADDRESS, _ADDRESS)
copy_dict = _function("PyDict_Copy", _ADDRESS, _ADDRESS)
set_in_dict = _function("PyDict_SetItem", types.intc, _ADDRESS, _ADDRESS, _ADDRESS)
new_instance = _function("PyType_GenericAlloc", _ADDRESS, _ADDRESS, types.intp)
give_to_tuple = _function("PyTuple_SetItem", types.intc, _ADDRESS, types.intp, _ADDRESS)
