"""Many fits in one file: the network, and a group for each outcome."""

import json
import os
from dataclasses import asdict
from typing import Any

import xarray as xr

from xstlmm.errors import FileError
from xstlmm.model.fitted import FittedModel
from xstlmm.model.saving.netcdf import read_dataset, write_dataset
from xstlmm.model.saving.storage import SavedModel, creating, write_model
from xstlmm.parallel.batch import Batch, GroupResult, pieces
from xstlmm.parallel.groups import Grouping
from xstlmm.stations.layout import Stated

_JOINT = "joint_fit"
"""The attribute that names the group which holds a response's fit, where that has several responses."""


def save_batch(batch: Batch, path: str | os.PathLike[str]) -> None:
    """Write a file with many fits."""
    grouping = batch.grouping
    with creating(path, "fits") as root:
        texts = {"layout": asdict(grouping.stated), "by": grouping.by, "buffer": grouping.buffer}
        root.setncatts({name: json.dumps(value) for name, value in texts.items()})
        write_dataset(root, xr.Dataset({response: ((), 0, attrs) for response, attrs in batch.attrs.items()}))
        write_dataset(root.createGroup("network"), grouping.frame)
        write_dataset(root.createGroup("extra"), grouping.extra)
        written: dict[FittedModel, str] = {}
        for number, outcomes in enumerate(batch.outcomes.values()):
            for index, outcome in enumerate(outcomes):
                group = root.createGroup(f"fit_{number}_{index}")
                group.setncattr("status", outcome.status)
                if outcome.model is not None and outcome.model.entire in written:
                    group.setncattr(_JOINT, written[outcome.model.entire])
                elif outcome.model is not None:
                    write_model(group, outcome.model.entire)
                    written[outcome.model.entire] = group.name
                elif outcome.measured is not None:
                    write_dataset(group, xr.Dataset({"measured": (grouping.dims, outcome.measured)}))


def _read_outcome(group: Any, response: str, read: dict[str, FittedModel]) -> GroupResult:
    """``read`` collects the fits, by the names of their groups."""
    status = str(group.getncattr("status"))
    if "formula" in group.ncattrs():
        read[group.name] = SavedModel.read(group).rebuilt()
    if model := read.get(group.getncattr(_JOINT) if _JOINT in group.ncattrs() else group.name):
        return GroupResult(status, model.view(response, "A saved fit"))
    return GroupResult(status, None, read_dataset(group)["measured"].values if group.variables else None)


def read_batch(root: Any) -> Batch:
    """What `save_batch` wrote."""
    layout, by, buffer = (json.loads(root.getncattr(name)) for name in ("layout", "by", "buffer"))
    frame, extra = read_dataset(root["network"]), read_dataset(root["extra"])
    grouping = Grouping(frame, extra, Stated.of(**layout), tuple(by), float(buffer))
    attrs = {str(response): dict(variable.attrs) for response, variable in read_dataset(root).items()}
    count = len(pieces(grouping))
    if not attrs:
        raise FileError("it lists no response")
    read: dict[str, FittedModel] = {}
    outcomes = {
        response: [_read_outcome(root[f"fit_{number}_{index}"], response, read) for index in range(count)]
        for number, response in enumerate(attrs)
    }
    return Batch(grouping, attrs, outcomes)
