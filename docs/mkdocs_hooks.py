"""MkDocs hooks: the README is the site's front page, and no page loads from another host."""

import re
from pathlib import Path

from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent


def on_files(files, config):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    for name in ("LICENSE", "CITATION.cff"):
        files.append(File.generated(config, name, abs_src_path=str(ROOT / name)))
    return files


def on_page_markdown(markdown, **_):
    return re.sub(r"\]\(((?:\.\./)*)\.\./README\.md", r"](\1index.md", markdown)


def on_post_page(html, page, **_):
    if remote := re.search(r'<(link [^>]*href|\w+ [^>]*src)="(https?:)?//[^"]*', html):
        raise PluginError(f"{page.file.src_uri} loads from another host: {remote[0]}")
    return html
