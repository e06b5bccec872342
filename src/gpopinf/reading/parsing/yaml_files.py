"""Reading YAML such that `1e-3` is a number, `NO` and dates are text, and a repeated key is an error."""

import re
from typing import Any

import yaml

from gpopinf.runtime.errors import InputError
from gpopinf.storage.atomic import PathLike
from gpopinf.storage.text import read_text

_MOST_NODES = 1_000_000  # once aliases are expanded
_TAG_PREFIX = "tag:yaml.org,2002:"
_SCALAR_PATTERNS = {  # by tag; every other scalar is a string
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9][0-9]{0,30})",
    "float": r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[-+]?\.inf",
    "merge": r"<<",
}


class _Loader(yaml.SafeLoader):
    """A safe loader that infers types by `_SCALAR_PATTERNS` alone, and whose keys are unique strings."""

    yaml_implicit_resolvers: dict[Any, Any] = {}

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        node = super().compose_mapping_node(anchor)
        seen_keys = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.tag != _TAG_PREFIX + "merge":
                if key.value in seen_keys:
                    raise yaml.MarkedYAMLError(problem=f"'{key.value}' is given twice", problem_mark=key.start_mark)
                seen_keys.add(key.value)
                key.tag = _TAG_PREFIX + "str"
        return node


for _tag, _pattern in _SCALAR_PATTERNS.items():
    _Loader.add_implicit_resolver(_TAG_PREFIX + _tag, re.compile(f"^(?:{_pattern})$"), None)


def yaml_text(path: PathLike) -> str:
    """The text of a file, with its tabs and non-breaking spaces replaced by the plain spaces that YAML requires."""
    text = read_text(path)[0]
    return text.replace("\u00a0", " ").expandtabs(4)


def read_yaml(path: PathLike) -> dict[str, Any]:
    """Read a YAML file that holds a mapping. Raises InputError if it is invalid or too large."""
    text = yaml_text(path)
    try:
        loader = _Loader(text)
        root = loader.get_single_node()
        if not isinstance(root, yaml.MappingNode):
            raise InputError(f"{path} should hold settings, one `name: value` to a line.")
        if _count_nodes(root, {}) > _MOST_NODES:
            raise InputError(f"{path} expands to more than {_MOST_NODES:,} entries.")
        content: dict[str, Any] = loader.construct_document(root)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{path}{line}: not valid YAML: {error.problem}.") from None
    except yaml.YAMLError as error:
        problem = " ".join(str(error).split())
        raise InputError(f"{path}: not valid YAML: {problem}.") from None
    except RecursionError:
        raise InputError(f"{path} is nested too deeply.") from None
    return content


def _count_nodes(node: yaml.Node, counts_by_id: dict[int, int]) -> int:
    """The size of `node` with its aliases expanded. `counts_by_id` is a cache, so that no node is visited twice."""
    if isinstance(node, yaml.ScalarNode):
        return 1
    if id(node) not in counts_by_id:
        children = [value for _, value in node.value] if isinstance(node, yaml.MappingNode) else node.value
        counts_by_id[id(node)] = 1 + sum(_count_nodes(child, counts_by_id) for child in children)
    return counts_by_id[id(node)]
