"""A new package for a strategy or a product, ready to install."""

import re
from pathlib import Path

import jinja2

from evplat.errors import InputError
from evplat.strategy.registry import Registry

_FILES = {
    "pyproject.toml": "pyproject.toml",
    "README.md": "README.md",
    "init.py": "src/{package}/__init__.py",
    "options.py": "src/{package}/options.py",
    "model.py": "src/{package}/model.py",
    "strategy.py": "src/{package}/strategy.py",
    "test_strategy.py": "tests/test_{package}.py",
}
_PRODUCT_FILES = {
    "pyproject.toml": "pyproject.toml",
    "product/README.md": "README.md",
    "product/init.py": "src/{package}/__init__.py",
    "product/options.py": "src/{package}/options.py",
    "product/product.py": "src/{package}/product.py",
    "product/test_product.py": "tests/test_{package}.py",
}


def new_plugin(name: str, *, product: bool = False) -> Path:
    """Write the package into a new folder `name`, and return its path."""
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9]*([-_][A-Za-z0-9]+)*", name) or len(name) > 60:
        raise InputError(
            f"'{name}' cannot name a package. Use letters, digits and hyphens, as in night-owl"
        )
    package = "evplat_" + name.lower().replace("-", "_")
    registry, target = Registry(), Path(name)
    modules = {
        getattr(plugin, "__name__", "").partition(".")[0]
        for plugin in registry.manager.get_plugins()
    }
    if target.exists() and not (target.is_dir() and not any(target.iterdir())):
        raise InputError(f"{target} exists already. Choose another name")
    if name in registry.strategies or name in registry.products or package in modules:
        raise InputError(f"an installed plugin has the name '{name}'. Choose another")
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("evplat.testing", "template"), keep_trailing_newline=True
    )
    names = {
        "name": name,
        "package": package,
        "Class": re.sub(r"[-_]", "", name.title()) + ("Product" if product else "Strategy"),
        "kind": "product" if product else "charging strategy",
        "table": package.removeprefix("evplat_") + "_imports",
    }
    try:
        for template, place in (_PRODUCT_FILES if product else _FILES).items():
            path = target / place.format(package=package)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(
                templates.get_template(f"{template}.j2").render(names), encoding="utf-8"
            )
    except OSError as error:
        raise InputError(f"{target} cannot be written: {error.strerror}") from None
    return target
