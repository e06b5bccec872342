"""Helpers for the XML formats. No entity is expanded, and a file that an index names must exist."""

from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, indent, tostring

from gpopinf.runtime.errors import InputError
from gpopinf.storage.atomic import PathLike


def parse_xml(path: PathLike, content: bytes | None = None) -> Any:
    """The root element of a file, or of `content` if that is given in place of the whole file."""
    from defusedxml import DefusedXmlException, ElementTree

    if content is None:
        content = Path(path).read_bytes()
    try:
        return ElementTree.fromstring(content)
    except DefusedXmlException:
        raise InputError(
            f"{path} declares XML entities, which are not expanded. Write their values in place."
        ) from None


def xml_text(root: Element) -> str:
    """The text of an XML file with this `root`, which is indented in place."""
    indent(root)
    return f'<?xml version="1.0"?>\n{tostring(root, encoding="unicode")}\n'


def listed_file(index: PathLike, name: str) -> Path:
    """The path of the file that `index` calls `name`. Raises InputError if it does not exist."""
    path = Path(index).parent / name.strip().replace("\\", "/")
    if not path.is_file():
        raise InputError(f"{index} names the file {name.strip()}, which is missing: there is no {path}.")
    return path
