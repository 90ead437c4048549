"""Order statistics of the distinct values in a stream of batches, exact and in bounded memory.

Knots are placed at evenly spaced ranks among the distinct values of x. When there are too many
values to hold, they are written to a temporary file in sorted runs, and read back by an external
merge sort.
"""

import tempfile
from collections.abc import Iterator
from typing import IO

import numpy as np

from jaxsmooth._backend.ties import TIE, even_ranks, without_ties
from jaxsmooth._frames.data.hashing import without_most_repeats

HELD = 500_000  # values in memory before a sorted run goes to a temporary file


class Distinct:
    """Collects values through `add`, and then counts and ranks the distinct ones.

    Values that are closer than `tie` times the range count as one, the lowest of them.
    """

    def __init__(self, tie: float = TIE) -> None:
        self._tie = tie
        self._held = np.zeros(0)
        self._lower = np.inf
        self._upper = -np.inf
        self._file: IO[bytes] | None = None
        self._runs: list[tuple[int, int]] = []  # where each run starts and stops in the file
        self._blocks: list[np.ndarray] | None = None  # the distinct values, if no file is needed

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
        """Write the held values to the file, unless dropping their repeats frees enough memory."""
        self._held = without_ties(self._held, 0.0)
        if len(self._held) <= HELD // 2 and self._file is None:
            return
        self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
        start = self._runs[-1][1] if self._runs else 0
        self._file.write(self._held.data)
        self._runs.append((start, start + len(self._held)))
        self._held = np.zeros(0)

    def _merged(self, file: IO[bytes]) -> Iterator[np.ndarray]:
        """The values of all runs in ascending order, one block at a time."""
        buffer_size = max(HELD // len(self._runs), 16)
        cursors = [start for start, _ in self._runs]
        buffers = [np.zeros(0)] * len(self._runs)
        while True:
            bound = np.inf
            for i, (_, stop) in enumerate(self._runs):
                count = min(buffer_size - len(buffers[i]), stop - cursors[i])
                file.seek(8 * cursors[i])
                buffers[i] = np.concatenate([buffers[i], np.frombuffer(file.read(8 * count))])
                cursors[i] += count
                if cursors[i] < stop:
                    bound = min(bound, buffers[i][-1])
            # Every unread value exceeds the bound, so the values up to it can be given out.
            ready = []
            for i, buffer in enumerate(buffers):
                cut = np.searchsorted(buffer, bound, side="right")
                ready.append(buffer[:cut])
                buffers[i] = buffer[cut:]
            yield np.sort(np.concatenate(ready))
            if bound == np.inf:
                return

    def _ascending(self) -> Iterator[np.ndarray]:
        """The distinct values in ascending order, one block at a time."""
        tolerance = self._tie * (self._upper - self._lower)
        if self._file is None:
            self._blocks = self._blocks or [without_ties(self._held, tolerance)]
            yield from self._blocks
            return
        if len(self._held):
            self._spill()
        previous = -np.inf
        for block in self._merged(self._file):
            yield without_ties(block, tolerance, previous)
            previous = block[-1]

    def count(self) -> int:
        """The number of distinct values. Nothing can be added afterwards."""
        return sum(map(len, self._ascending()))

    def evenly_ranked(self, count: int, k: int) -> np.ndarray:
        """k of the `count` distinct values, at evenly spaced ranks that include both ends."""
        ranks = even_ranks(count, k)
        chosen = []
        for block in self._ascending():
            in_block = (ranks >= 0) & (ranks < len(block))
            chosen.append(block[ranks[in_block]])
            ranks = ranks - len(block)
        return np.concatenate(chosen)
