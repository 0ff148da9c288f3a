"""Parses YAML into plain values only, with no silent losses and at a bounded cost."""

import re
from typing import Any

import yaml

from d3lmpc_core.errors import InputError

_MOST_VALUES = 2_000_000
_TAG = "tag:yaml.org,2002:"
_PLAIN_TAGS = {_TAG + kind for kind in ("map", "seq", "str", "int", "float", "bool", "null")}
_HINTS = {
    "character '\\t'": "indent with spaces, not tabs",
    "character '`'": "remove the code fence",
    "escape": "put a path with backslashes in single quotes",
    "mapping values are not allowed": "check the indentation, and quote text that holds a colon",
}


class _Loader(yaml.SafeLoader):
    def construct_decimal(self, node: Any) -> Any:
        """YAML 1.1 would read 010 as eight."""
        decimal = re.fullmatch(r"[-+]?\d+", node.value)
        return int(node.value) if decimal else self.construct_yaml_int(node)


_Loader.add_constructor(_TAG + "int", _Loader.construct_decimal)


def parse_yaml(text: str, where: str) -> Any:
    """Keys are text as written, and a repeated key is an error."""
    try:
        # Text pasted from a web page or a word processor is indented with no-break spaces.
        root = yaml.compose(text.replace("\u00a0", " "), _Loader)
        if root is None:
            return None
        _check(root, {})
        return _Loader("").construct_document(root)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        problem = error.problem or ""
        hints = [hint for sign, hint in _HINTS.items() if sign in problem]
        if error.context_mark and error.context and not hints:
            problem += f", {error.context} from line {error.context_mark.line + 1}"
        raise InputError(f"{where}{line}: {'; '.join([problem, *hints])}") from None
    except RecursionError:
        raise InputError(f"{where} is nested too deeply") from None
    except (yaml.YAMLError, ValueError, LookupError) as error:
        raise InputError(f"{where} is not YAML: {' '.join(str(error).split()):.200}") from None


def _check(node: yaml.Node, sizes: dict[yaml.Node, int]) -> int:
    """How many values the node holds, known before aliases and merges are multiplied out."""
    if node in sizes:
        return sizes[node]
    # YAML 1.1 would read 1:30 as ninety, and a bag called 2026-01-31 as a date.
    is_number = node.tag in (_TAG + "int", _TAG + "float")
    if node.tag == _TAG + "timestamp" or (is_number and ":" in node.value):
        node.tag = _TAG + "str"
    if node.tag not in _PLAIN_TAGS:
        raise _refusal(node, f"the tag {node.tag.replace(_TAG, '!!')} is not allowed")
    children = node.value if isinstance(node, yaml.SequenceNode) else []
    if isinstance(node, yaml.MappingNode):
        pairs = {}
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise _refusal(key, "a key must be plain text")
            if key.value in pairs:
                raise _refusal(key, f"the key {key.value} is given twice")
            tag = key.tag if key.tag == _TAG + "merge" else _TAG + "str"
            pairs[key.value] = yaml.ScalarNode(tag, key.value), value
        node.value = list(pairs.values())
        children = [value for _, value in node.value]
    sizes[node] = 1 + sum(_check(child, sizes) for child in children)
    if sizes[node] > _MOST_VALUES:
        raise _refusal(node, f"it expands to over {_MOST_VALUES:,} values")
    return sizes[node]


def _refusal(node: yaml.Node, problem: str) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark)
