"""`is_unedited`, for plugins that were written with it. evplat itself never calls it."""

import ast
import hashlib
import importlib.util
import sys
from functools import cache
from pathlib import Path
from types import ModuleType

# Where decorators keep the function that they were given.
_WRAPPED = "fget", "func", "__wrapped__"


def is_unedited(module: str, sha256: str) -> bool:
    """Whether a module's source begins its digest so, and none of its functions is replaced.

    The module is not imported for this. In new code, state a `FleetModel` and let `solve` choose
    its method from the model's structure.
    """
    loaded = sys.modules.get(module)
    spec = loaded.__spec__ if loaded else importlib.util.find_spec(module)
    if not (spec and spec.origin and spec.origin.endswith(".py")):
        return False
    path = Path(spec.origin)
    digest, tree = _read_source(path, path.stat().st_mtime_ns)
    if not digest.startswith(sha256):
        return False
    return loaded is None or _are_in_place(tree.body, loaded, loaded)


def _are_in_place(statements: list[ast.stmt], owner: object, module: ModuleType) -> bool:
    """Whether a module or one of its classes still holds each function that its source defines."""
    for node in statements:
        member = getattr(owner, "__dict__", {}).get(getattr(node, "name", None))
        if isinstance(node, ast.ClassDef) and owner is module:
            if not _are_in_place(node.body, member, module):
                return False
        elif isinstance(node, ast.FunctionDef):
            for _ in node.decorator_list:
                inner = (getattr(member, key) for key in _WRAPPED if hasattr(member, key))
                member = next(inner, member)
            if getattr(member, "__globals__", None) is not vars(module):
                return False
    return True


@cache
def _read_source(path: Path, modified_ns: int) -> tuple[str, ast.Module]:
    """A file's digest and syntax tree. The time of change is part of the cache's key."""
    text = path.read_text(encoding="utf-8")
    return hashlib.sha256(text.encode()).hexdigest(), ast.parse(text)
