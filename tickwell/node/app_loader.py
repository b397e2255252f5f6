"""Finding the user's App from `module:attribute`."""

import importlib
import os
import sys
import traceback
from types import ModuleType

from tickwell.app import App
from tickwell.errors import InputError, TickwellError


def load_app(source: str) -> App:
    """Import from the current folder first. `jobs`, `jobs.py` and `jobs:app` all mean the same."""
    path, _, attribute = source.partition(":")
    module_name = path.removeprefix("./").removesuffix(".py").replace("/", ".")
    attribute = attribute or "app"
    if not all(module_name.split(".")):
        raise InputError(f"--app must read module:attribute, such as jobs:app, not {source!r}.")
    if os.getcwd() not in sys.path:
        sys.path.insert(0, os.getcwd())

    module = _import(module_name, "--app")
    app = getattr(module, attribute, None)
    if not isinstance(app, App):
        found = [name for name, value in vars(module).items() if isinstance(value, App)]
        advice = f"Use --app {module_name}:{found[0]}." if found else f"Add `{attribute} = tickwell.App()` to it."
        raise InputError(f"--app: {module_name} has no tickwell.App named {attribute}. {advice}")
    app.source = f"{module_name}:{attribute}"
    app.name = app.name or module_name
    for name in app.modules:
        _import(name, "App(modules=...)")
    return app


def _import(name: str, asker: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}."):
            raise InputError(
                f"{asker}: no module {name} in {os.getcwd()}. Run from the folder that holds it."
            ) from None
        cause = str(error) if isinstance(error, TickwellError) else f"{type(error).__name__}: {error}"
        raise InputError(f"{asker}: importing {name} failed{_place_of(error)}: {cause}") from None


def _place_of(error: BaseException) -> str:
    """The last line of the user's own code that the error passed through."""
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if frame.filename.startswith(os.getcwd())
        and "site-packages" not in frame.filename
        and not frame.filename.startswith(os.path.dirname(os.path.dirname(__file__)))
    ]
    return f" at {os.path.relpath(frames[-1].filename)}, line {frames[-1].lineno}" if frames else ""
