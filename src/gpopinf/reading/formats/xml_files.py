"""What the XML formats share: no entity is expanded, and a file that an index names must exist."""

from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, indent, tostring

from gpopinf.runtime.errors import InputError
from gpopinf.storage.atomic import PathLike


def parse_xml(path: PathLike, content: bytes | None = None) -> Any:
    """The root element of a file, or of this part of its `content`."""
    from defusedxml import DefusedXmlException, ElementTree

    try:
        return ElementTree.fromstring(Path(path).read_bytes() if content is None else content)
    except DefusedXmlException:
        raise InputError(
            f"{path} declares XML entities, which are not expanded. Write their values in place."
        ) from None


def xml_text(root: Element) -> str:
    """The whole of a file."""
    indent(root)
    return f'<?xml version="1.0"?>\n{tostring(root, encoding="unicode")}\n'


def listed_file(index: PathLike, name: str) -> Path:
    """The file that `index` calls `name`."""
    path = Path(index).parent / name.strip().replace("\\", "/")
    if not path.is_file():
        raise InputError(f"{index} names the file {name.strip()}, which is missing: there is no {path}.")
    return path
