"""The cases and networks that ship with evplat."""

import shutil
from pathlib import Path

from evplat.errors import InputError


def bundled(name: str) -> Path:
    """The folder `cases` or `networks`: in the checkout if run from one, else in the package."""
    package = Path(__file__).parent
    installed = package / "bundled" / name
    return installed if installed.is_dir() else package.parents[1] / name


def copy_cases(folder: str | Path = ".") -> tuple[list[Path], list[Path]]:
    """Copy the bundled cases to `folder/cases`. Returns the files written and those left alone."""
    source = bundled("cases")
    written: list[Path] = []
    kept: list[Path] = []
    for file in sorted(path for path in source.rglob("*") if path.is_file()):
        target = Path(folder, "cases", file.relative_to(source))
        if target.exists():
            kept.append(target)
            continue
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, target)
        except OSError as error:
            raise InputError(f"{target}: cannot be written: {error.strerror}") from None
        written.append(target)
    return written, kept
