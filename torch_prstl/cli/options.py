"""Reads the options of a command: where to fly, and what to write."""

from collections.abc import Mapping
from typing import Any

from torch_prstl.inputs.errors import require_count, shown
from torch_prstl.sweeps.config.keys import KEYS, is_setting, suggest_key
from torch_prstl.sweeps.request import Options, device_names


def read_options(config: Mapping[str, Any]) -> Options:
    """`config` has dotted keys."""
    for key in config:
        if key not in KEYS and not is_setting(key):
            raise ValueError(f"{key}: there is no such key; {suggest_key(key, KEYS)}")
    for key in ("allow_code", "check", "export", "return_home"):
        if not isinstance(config[key], bool):
            raise ValueError(f"{key}: must be true or false, not {shown(config[key])}")
    require_count("shards", config["shards"])
    for key in ("replay", "cell", "shard"):
        if config[key] is not None:
            require_count(key, config[key], least=0)
    if (config["shard"] or 0) >= config["shards"]:
        raise ValueError(f"shard: must be below shards, which is {config['shards']}; shards count from 0")
    if config["cell"] is not None and config["replay"] is None:
        raise ValueError("cell: says which cell to replay; add replay=EPISODE")
    if config["return_home"] and not config["export"]:
        raise ValueError("return_home: is for the exported route; add export=true")
    if config["check"] and config["replay"] is not None:
        raise ValueError("check: flies nothing, so it cannot go with replay; leave one out")
    baseline = config["baseline"]
    if isinstance(baseline, bool) or not isinstance(baseline, int | str | None):
        raise ValueError(f"baseline: must be a cell's number or label, or a folder, not {shown(baseline)}")
    plain = ("allow_code", "check", "export", "return_home", "replay", "cell", "baseline", "shards")
    return Options(device_names(config["device"]), shard=config["shard"] or 0, **{key: config[key] for key in plain})
