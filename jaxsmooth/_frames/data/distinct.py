"""Order statistics of the distinct values in a stream, exactly and in bounded memory."""

import tempfile
from collections.abc import Iterator
from typing import IO

import numpy as np

from jaxsmooth._backend.ties import TIE, even_ranks, without_ties
from jaxsmooth._frames.data.hashing import without_most_repeats

HELD = 500_000  # values in memory before a sorted run goes to a temporary file


class Distinct:
    """Values closer than `tie` times their range count as one, the lowest."""

    def __init__(self, tie: float = TIE) -> None:
        self._tie = tie
        self._held = np.zeros(0)
        self._lower, self._upper = np.inf, -np.inf
        self._file: IO[bytes] | None = None
        self._runs: list[tuple[int, int]] = []
        self._blocks: list[np.ndarray] | None = None

    def close(self) -> None:
        if self._file is not None:
            self._file.close()

    def add(self, values: np.ndarray) -> None:
        values = without_most_repeats(values)
        if len(self._held) > HELD:
            self._spill()
        if len(self._held):
            values = np.concatenate([without_ties(self._held, 0.0), values])
        self._held = np.sort(values)
        self._lower = min(self._lower, self._held[0])
        self._upper = max(self._upper, self._held[-1])

    def _spill(self) -> None:
        self._held = without_ties(self._held, 0.0)
        if len(self._held) <= HELD // 2 and self._file is None:
            return
        self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
        start = self._runs[-1][1] if self._runs else 0
        self._file.write(self._held.data)
        self._runs.append((start, start + len(self._held)))
        self._held = np.zeros(0)

    def _merged(self, file: IO[bytes]) -> Iterator[np.ndarray]:
        """All runs, as consecutive sorted blocks."""
        step = max(HELD // len(self._runs), 16)
        cursors = [start for start, _ in self._runs]
        heads = [np.zeros(0)] * len(self._runs)
        while True:
            bound = np.inf
            for i, (_, stop) in enumerate(self._runs):
                count = min(step - len(heads[i]), stop - cursors[i])
                file.seek(8 * cursors[i])
                heads[i] = np.concatenate([heads[i], np.frombuffer(file.read(8 * count))])
                cursors[i] += count
                if cursors[i] < stop:
                    bound = min(bound, heads[i][-1])
            # Every unread value exceeds the bound.
            cuts = [np.searchsorted(head, bound, side="right") for head in heads]
            yield np.sort(np.concatenate([h[:c] for h, c in zip(heads, cuts, strict=True)]))
            if bound == np.inf:
                return
            heads = [head[cut:] for head, cut in zip(heads, cuts, strict=True)]

    def _ascending(self) -> Iterator[np.ndarray]:
        tolerance = self._tie * (self._upper - self._lower)
        if self._file is None:
            self._blocks = self._blocks or [without_ties(self._held, tolerance)]
            yield from self._blocks
            return
        if len(self._held):
            self._spill()
        before = -np.inf
        for block in self._merged(self._file):
            yield without_ties(block, tolerance, before)
            before = block[-1]

    def count(self) -> int:
        """How many there are. Nothing can be added afterwards."""
        return sum(map(len, self._ascending()))

    def evenly_ranked(self, count: int, k: int) -> np.ndarray:
        """k of the `count` values at evenly spaced ranks, both ends included."""
        ranks, found = even_ranks(count, k), []
        for block in self._ascending():
            found.append(block[ranks[(ranks >= 0) & (ranks < len(block))]])
            ranks = ranks - len(block)
        return np.concatenate(found)
