"""Prints the public surface of the installed Tickwell, a line for each thing that a program can rely on.

After adding to it on purpose: make surface
"""

import dataclasses
import inspect
import typing

import tickwell
import tickwell.testing
from tickwell.cli.commands import app as commands
from tickwell.settings import Settings, load_settings, variable_name
from tickwell.web.app import create_app


def parameters(path, function):
    yield path
    try:
        signature = inspect.signature(function)
    except ValueError:
        return
    named = [each for name, each in signature.parameters.items() if name not in ("self", "cls") and name[0] != "_"]
    for place, each in enumerate(named):
        optional = "" if each.default is each.empty else "="
        if each.kind == each.VAR_KEYWORD and typing.get_origin(each.annotation) is typing.Unpack:
            yield from (f"{path}({name}=)" for name in typing.get_args(each.annotation)[0].__annotations__)
        if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD):
            yield f"{path}(#{place + 1}{optional})"
        if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY):
            yield f"{path}({each.name}{optional})"


def members(path, kind):
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    yield from (f"{path}.{name}" for name in fields if not name.startswith("_"))
    for name, member in inspect.getmembers(kind):
        if name.startswith("_") or hasattr(BaseException, name) or (issubclass(kind, tuple) and hasattr(tuple, name)):
            continue
        yield f"{path}.{name}"
        if callable(member):
            for variant in (member, *(typing.get_overloads(member) if inspect.isfunction(member) else ())):
                yield from parameters(f"{path}.{name}", variant)


def python():
    for module in (tickwell, tickwell.testing):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            yield path
            if inspect.isclass(value):
                yield from members(path, value)
                yield from (
                    f"{path} is a {base.__name__}" for base in value.__mro__[1:] if issubclass(base, BaseException)
                )
            # Programs read records, and do not make them.
            if inspect.isfunction(value) or (inspect.isclass(value) and not value.__module__.endswith(".models")):
                yield from parameters(path, value)
    for client in (tickwell.Client("postgresql://"), tickwell.AsyncClient("postgresql://")):
        for name in ("jobs", "queues", "schedules"):
            yield from members(f"tickwell.{type(client).__name__}.{name}", type(getattr(client, name)))
    job_type = tickwell.App().job(name="x")(lambda: None)
    for name in ("enqueue", "enqueue_async"):
        yield from parameters(f"JobType.{name}", getattr(job_type, name))


def command_line(app=commands, path="tickwell"):
    yield path
    if app.default_command is not None:
        for argument in app.assemble_argument_collection():
            yield from (f"{path} {name}" for name in argument.names)
    for name in app:
        if not name.startswith("-"):
            yield from command_line(app[name], f"{path} {name}")


def http():
    document = create_app(load_settings(database_url="postgresql://")).openapi()

    def fields(schema, path, seen=()):
        if (reference := schema.get("$ref")) and reference not in seen:
            yield from fields(document["components"]["schemas"][reference.rpartition("/")[2]], path, (*seen, reference))
        for inner in (*schema.get("anyOf", ()), *filter(None, [schema.get("items")])):
            yield from fields(inner, path, seen)
        for name, inner in schema.get("properties", {}).items():
            yield f"{path}.{name}"
            yield from fields(inner, f"{path}.{name}", seen)

    for route, methods in document["paths"].items():
        for method, operation in methods.items():
            yield (path := f"{method.upper()} {route}")
            yield from (f"{path} ?{each['name']}" for each in operation.get("parameters", ()) if each["in"] == "query")
            answers = [answer for status, answer in operation["responses"].items() if status.startswith("2")]
            for side, parts in (("takes ", [operation.get("requestBody", {})]), ("gives ", answers)):
                for content in (content for part in parts for content in part.get("content", {}).values()):
                    yield from fields(content.get("schema", {}), f"{path} {side}")


if __name__ == "__main__":
    doors = {"python": python(), "command": command_line(), "http": http()}
    doors["setting"] = map(variable_name, Settings.model_fields)
    print(*sorted({f"{door}: {line}" for door, lines in doors.items() for line in lines}), sep="\n")
