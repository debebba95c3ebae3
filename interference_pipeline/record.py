"""The base of every figure or setting that is stored or shown as JSON."""

from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, Field, SerializerFunctionWrapHandler, model_serializer

Value = TypeVar("Value")


class Record(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)


class SparseRecord(Record):
    """A field that was not given is not stored, so it changes no version that does without it."""

    @model_serializer(mode="wrap")
    def _given_only(self, everything: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return {
            key: value for key, value in everything(self).items() if key in self.model_fields_set
        }


def omitted_if(default: Value) -> Value:
    """For a field that a released model gains. At its default it is not stored."""
    return Field(default=default, exclude_if=lambda value: value == default)


def as_json(model: BaseModel, *keys: str) -> dict[str, Any]:
    """All of its fields, or those named."""
    return model.model_dump(mode="json", include=set(keys) or None)
