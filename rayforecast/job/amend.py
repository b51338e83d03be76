"""Writing `--set` values into a job file that a command has just made, keeping its comments."""

from __future__ import annotations

import json
from typing import Any

import yaml

from rayforecast.job.document import Key, Overrides, parse, settings, with_value
from rayforecast.job.problems import refuse


def amend(text: str, overrides: Overrides) -> str:
    problems: list[str] = []
    changes = settings(overrides, problems)
    refuse(problems)
    for key, value in changes:
        values = with_value(parse(text, []), key, value)
        text = _rewrite(text, yaml.compose(text, yaml.BaseLoader), key, values)
    return text


def _rewrite(text: str, section: Any, key: Key, values: dict[str, Any]) -> str:
    name = key[0]
    entry = (
        f"{name if name.isidentifier() else json.dumps(name)}: {json.dumps(values[name], ensure_ascii=False)}"
    )
    for name_node, node in section.value:
        if name_node.value == name:
            if key[1:] and isinstance(node, yaml.MappingNode) and not node.flow_style:
                return _rewrite(text, node, key[1:], values[name])
            return text[: name_node.start_mark.index] + entry + text[_end(node) :]
    end = (text + "\n").index("\n", _end(section))
    return f"{text[:end]}\n{' ' * section.start_mark.column}{entry}{text[end:]}"


def _end(node: yaml.Node) -> int:
    """Where the node's last value ends. A block's own end lies beyond the comments that follow it."""
    while isinstance(node, yaml.CollectionNode) and not node.flow_style:
        node = node.value[-1][1] if isinstance(node, yaml.MappingNode) else node.value[-1]
    return node.end_mark.index
