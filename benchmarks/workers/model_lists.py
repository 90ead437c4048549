"""Read the lists of models in models/models.tsv. The README beside it describes the columns."""

import csv
from pathlib import Path
from typing import NamedTuple

TABLE = Path(__file__).resolve().parent.parent / "models" / "models.tsv"


class Model(NamedTuple):
    name: str
    package: str
    data: str
    formula: str
    criterion: str
    peer: str

    @property
    def is_smooth(self) -> bool:
        """Whether R fits it with mgcv."""
        return self.peer.startswith("gam(")


def read_models(name: str) -> list[Model]:
    with TABLE.open(newline="") as table:
        rows = csv.DictReader(table, delimiter="\t", quoting=csv.QUOTE_NONE, restval="")
        return [Model(**row) for row in rows if row.pop("list") == name]
