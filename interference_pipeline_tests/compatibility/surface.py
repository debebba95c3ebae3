"""The public surface as lines of text, each a promise that a later release must keep."""

import dataclasses
import inspect
import json
from typing import Literal, get_args, get_origin, get_type_hints

import typer

import interference_pipeline as ip
from interference_pipeline import spec
from interference_pipeline.cli.main import app


def public_surface():
    files = [line for model in (spec.Experiment, spec.Spark) for line in _keys(model)]
    return sorted({*_python(), *_flags(), *files})


def _python():
    for name in ip.__all__:
        found = getattr(ip, name)
        yield f"python {name}"
        if inspect.isfunction(found):
            for at, parameter in enumerate(inspect.signature(found).parameters.values()):
                place = "keyword" if parameter.kind == parameter.KEYWORD_ONLY else f"position {at}"
                default = "required" if parameter.default is parameter.empty else parameter.default
                yield f"python {name}({parameter.name}): {place}, {default}"
        elif dataclasses.is_dataclass(found):
            fields = [field.name for field in dataclasses.fields(found)]
            yield from (f"python {name}.{field}" for field in fields if not field.startswith("_"))
        else:
            yield from (f"python {name}.{field}" for field in getattr(found, "model_fields", ()))


def _flags():
    for name, command in typer.main.get_command(app).commands.items():
        hints = get_type_hints(command.callback)
        for at, option in enumerate(command.params):
            flag = option.opts[0] if option.param_type_name == "option" else f"argument {at}"
            yield f"command {name} {flag}: {'required' if option.required else option.default}"
            yield from (f"command {name} {flag} takes {c}" for c in _choices(hints[option.name]))


def _choices(hint):
    if get_origin(hint) is Literal:
        return get_args(hint)
    return [choice for part in get_args(hint) for choice in _choices(part)]


def _keys(model):
    schema = model.model_json_schema()

    def walk(node, path):
        if "$ref" in node:
            node = schema["$defs"][node["$ref"].rpartition("/")[2]]
        for option in node.get("anyOf", ()):
            yield from walk(option, path)
        if isinstance(node.get("additionalProperties"), dict):
            yield from walk(node["additionalProperties"], f"{path}.*")
        for choice in node.get("enum", [node["const"]] if "const" in node else []):
            yield f"file {path} takes {choice}"
        for key, child in node.get("properties", {}).items():
            default = child.get("default")
            shown = "optional" if isinstance(default, dict) else json.dumps(default)
            yield f"file {path}.{key}: {'required' if key in node.get('required', ()) else shown}"
            yield from walk(child, f"{path}.{key}")

    return walk(schema, model.__name__.lower())
