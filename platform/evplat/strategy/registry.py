"""Finding plugins. One that is broken is reported, and does not stop the rest."""

import hashlib
import importlib.util
import sys
import traceback
from collections.abc import Iterator
from functools import lru_cache
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any

import pluggy

from evplat.case.schema import Case
from evplat.errors import InputError, blame, suggest
from evplat.products import catalogue
from evplat.products.base import DESK, Product
from evplat.strategy import hookspecs
from evplat.strategy.base import Strategy
from evplat.strategy.experiments import Paper


class Registry:
    """The installed plugins."""

    def __init__(self) -> None:
        self.manager = pluggy.PluginManager("evplat")
        self.manager.add_hookspecs(hookspecs)
        self.strategies: dict[str, type[Strategy]] = {}
        self.products: dict[str, type[Product]] = {}
        self.product_plugins: dict[str, str] = {}
        """The plugin that gave each product."""
        self._clashes: dict[str, str] = {}
        self.versions: dict[str, str] = {}
        self.problems: list[str] = []
        self._add(catalogue, "evplat")
        # evplat's own come first, so a name that clashes keeps its usual meaning.
        plugins = sorted(installed(), key=lambda one: (one[1] != "evplat", one[0].name))
        for point, package, version in plugins:
            label = f"{point.name} ({package})"
            try:
                self._add(point.load(), label)
                self.versions[package] = version
            except (Exception, SystemExit) as error:
                self.problems.append(f"plugin {label} failed to load: {error!r}")

    def strategy(self, name: str) -> type[Strategy]:
        """An installed strategy, or `path/to/file.py:ClassName`."""
        path, _, class_name = name.rpartition(":")
        if path.endswith(".py"):
            return _from_file(Path(path), class_name)
        if name.endswith(".py"):
            raise InputError(f"name the class too, as in {name}:MyStrategy")
        if name not in self.strategies:
            remedy = " ".join([suggest(name, self.strategies), *self.problems])
            raise InputError(f"there is no strategy '{name}'. {remedy}")
        return self.strategies[name]

    def product(self, name: str) -> type[Product]:
        if name in self._clashes:
            raise InputError(self._clashes[name])
        if name not in self.products:
            plugins = [key for key, kind in self.products.items() if kind not in catalogue.PRODUCTS]
            remedy = " ".join([suggest(name, plugins), *self.problems])
            raise InputError(f"no installed plugin has the product '{name}'. {remedy}")
        return self.products[name]

    def products_for(self, case: Case) -> list[type[Product]]:
        """Those that the case names, and then the built-in ones: the order in which they settle."""
        named = []
        for name in sorted(case.products):
            with blame(f"products.{name}"):
                named.append(self.product(name))
                if named[-1] in catalogue.PRODUCTS:
                    raise InputError("it is built in, and has its keys elsewhere in the case")
        return [*named, *catalogue.PRODUCTS]

    def papers(self) -> dict[str, Paper]:
        found = (paper for papers in self.answers("evplat_experiments") for paper in papers)
        return {paper.strategy: paper for paper in found}

    def answers(self, hook: str, **arguments: Any) -> Iterator[Any]:
        """Each plugin's answer to a hook. One that raises is added to `problems`."""
        for one in getattr(self.manager.hook, hook).get_hookimpls():
            try:
                answer = one.function(*(arguments[name] for name in one.argnames))
                if answer is not None:
                    yield answer
            except Exception as error:
                self.problems.append(f"plugin {one.plugin_name} failed in {hook}: {error!r}")

    def _add(self, plugin: object, label: str) -> None:
        if self.manager.is_registered(plugin):
            return
        self.manager.register(plugin, label)
        adders = {"evplat_strategies": self._add_strategy, "evplat_products": self._add_product}
        for hook, add in adders.items():
            for one in getattr(self.manager.hook, hook).get_hookimpls():
                for offered in one.function() if one.plugin is plugin else ():
                    add(offered, label)

    def _add_strategy(self, strategy: Any, label: str) -> None:
        offers = f"plugin {label} offers"
        if not (isinstance(strategy, type) and issubclass(strategy, Strategy) and strategy.name):
            self.problems.append(f"{offers} {strategy!r}, which is not a named Strategy class")
        elif self.strategies.setdefault(strategy.name, strategy) is not strategy:
            self.problems.append(f"{offers} '{strategy.name}', a name that is taken; it is ignored")

    def _add_product(self, product: Any, label: str) -> None:
        is_class = isinstance(product, type) and issubclass(product, Product)
        name = getattr(product, "name", None)
        if not (is_class and isinstance(name, str) and name):
            self.problems.append(f"plugin {label} offers {product!r}, which is not a named Product")
        elif name == DESK or self.products.setdefault(name, product) is not product:
            first = self.product_plugins.get(name, "evplat")
            clash = f"plugins {first} and {label} both have a product '{name}'. Uninstall one"
            self.problems.append(clash)
            self._clashes[name] = clash
        else:
            self.product_plugins[name] = label


def strategy_name(strategy: type[Strategy]) -> str:
    """A class from a file needs no name of its own, and does not inherit one."""
    return str(vars(strategy).get("name") or strategy.__name__)


def installed() -> list[tuple[EntryPoint, str, str]]:
    """Each plugin with its package and version, read again when a folder of the path changes."""
    folders = [Path(entry).absolute() for entry in sys.path]
    return _installed_in(tuple((one, one.stat().st_mtime_ns) for one in folders if one.exists()))


@lru_cache(maxsize=1)
def _installed_in(path: object) -> list[tuple[EntryPoint, str, str]]:
    return [
        (point, point.dist.name, point.dist.version) if point.dist else (point, "", "")
        for point in entry_points(group="evplat")
    ]


def _from_file(path: Path, class_name: str) -> type[Strategy]:
    if not path.is_file():
        raise InputError(f"there is no file {path}")
    source = path.read_bytes()
    name = "evplat_file_" + hashlib.sha256(bytes(path.resolve()) + source).hexdigest()[:16]
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            exec(compile(source, path, "exec"), vars(module))
        except (Exception, SystemExit) as error:
            del sys.modules[name]
            beside = isinstance(error, ImportError) and path.with_name(f"{error.name}.py").exists()
            hint = (
                "\nA strategy of several files must be a package: see `evplat new-plugin`." * beside
            )
            raise InputError(f"{path} failed to load:\n{own_traceback(error)}{hint}") from None
    classes = {
        key: value
        for key, value in vars(sys.modules[name]).items()
        if isinstance(value, type) and issubclass(value, Strategy) and value is not Strategy
    }
    if class_name not in classes:
        raise InputError(
            f"{path} has no Strategy class '{class_name}'. {suggest(class_name, classes)}"
        )
    return classes[class_name]


def own_traceback(error: BaseException) -> str:
    """A plugin's traceback, without the platform's frames that led to it."""
    frames, platform = error.__traceback__, str(Path(__file__).parents[1] / "_")[:-1]
    while frames and frames.tb_frame.f_code.co_filename.startswith((platform, "<frozen")):
        frames = frames.tb_next
    return "".join(
        traceback.format_exception(type(error), error, frames or error.__traceback__)
    ).rstrip()
