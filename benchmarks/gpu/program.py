"""Reading XLA's compiled program for a GPU: its kernels, loops and branches, and their cost."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import NamedTuple

# The model of an H100. The bandwidth and the rate are four fifths of NVIDIA's figures. The rest
# are guesses, and none of it has been checked on a device.
LAUNCH = 4e-6  # seconds: the least that a kernel takes
WAIT = 15e-6  # for the host to learn which way a loop or a branch goes
BANDWIDTH = 2.7e12  # bytes a second
RATE = 2.7e13  # operations a second, in float64
LIBRARY_RATE = RATE / 100  # in factorisations of small matrices
LIBRARY_CALLS = {  # the seconds to begin, and the operations for a matrix over its order cubed
    "syevd": (1e-3, 10),
    "gesvd": (1e-3, 20),
    "potrf": (5e-5, 1 / 3),
    "triangularSolve": (5e-5, 1),
}

_KERNELS = ("fusion", "custom-call", "copy", "sort")
_NO_ARITHMETIC = {"parameter", "constant", "bitcast", "broadcast", "reshape", "transpose", "tuple"}
_ARRAY = re.compile(r"(pred|[a-z]+\d+)\[([\d,]*)\]")
_LINE = re.compile(r"^\s*(?:ROOT )?%([\w.-]+) = (.*?) ([a-z][\w-]*)\((.*?)\)(.*)$", re.M)


class Instruction(NamedTuple):
    arrays: str  # the types of its results
    operation: str
    operands: list["Instruction"]
    options: str

    @property
    def shapes(self) -> list[list[int]]:
        return [[*map(int, re.findall(r"\d+", s))] for _, s in _ARRAY.findall(self.arrays)]

    @property
    def entries(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def n_bytes(self) -> float:
        bits = (int(re.sub(r"\D", "", kind) or 8) for kind, _ in _ARRAY.findall(self.arrays))
        return sum(n / 8 * math.prod(shape) for n, shape in zip(bits, self.shapes, strict=True))

    @property
    def callees(self) -> list[str]:
        pattern = r"(?:body|calls|to_apply|_computation)=%[\w.-]+|branch_computations=\{.*?\}"
        return re.findall(r"%([\w.-]+)", " ".join(re.findall(pattern, self.options)))

    @property
    def known_trips(self) -> int | None:
        match = re.search(r'known_trip_count":\{"n":"(\d+)"', self.options)
        return int(match[1]) if match else None

    @property
    def label(self) -> int:
        """That which `count.py` gave this loop or branch."""
        return int(re.findall(r"label(\d+)_", self.options)[-1])

    @property
    def operations(self) -> float:
        if self.operation == "dot":
            axis = re.findall(r"lhs_contracting_dims=\{(\d+)", self.options)[0]
            return 2 * self.entries * self.operands[0].shapes[0][int(axis)]
        if self.operation == "reduce":
            return self.operands[0].entries
        return self.entries * (self.operation not in _NO_ARITHMETIC)


class Program:
    def __init__(self, text: str) -> None:
        self._entry = re.findall(r"^ENTRY %([\w.-]+)", text, re.M)[0]
        self._bodies: dict[str, list[Instruction]] = {}
        for name, lines in re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.S | re.M):
            made: dict[str, Instruction] = {}
            for result, arrays, operation, operands, options in _LINE.findall(lines):
                read = [made[operand] for operand in re.findall(r"%([\w.-]+)", operands)]
                made[result] = Instruction(arrays, operation, read, options)
            self._bodies[name] = list(made.values())

    def _runs(
        self, name: str, count: float, trips: Mapping[tuple[int, int], int] | None
    ) -> Iterator[tuple[Instruction | None, float]]:
        """Each kernel of a body that runs so often, with its count. None stands for a wait.

        Without `trips`, each branch and each loop of unknown length counts once.
        """
        for step in self._bodies[name] if count else ():
            if step.operation in _KERNELS:
                yield step, count
            elif step.operation == "call" or step.known_trips is not None:
                yield from self._runs(step.callees[0], count * (step.known_trips or 1), trips)
            elif step.operation in ("while", "conditional"):
                yield None, count
                for position, callee in enumerate(step.callees):
                    taken = count if trips is None else trips.get((step.label, position), 0)
                    yield None, taken * (step.operation == "while" and trips is not None)
                    yield from self._runs(callee, taken, trips)

    def _seconds(self, kernel: Instruction) -> float:
        traffic = kernel.n_bytes + sum(operand.n_bytes for operand in kernel.operands)
        target = "".join(re.findall(r'custom_call_target="(.*?)"', kernel.options))
        for routine, (start, factor) in LIBRARY_CALLS.items():
            if routine in target:
                matrices = kernel.operands[0]
                return start + factor * matrices.entries * matrices.shapes[0][-1] / LIBRARY_RATE
        if kernel.operation == "sort":  # a pass for each byte of the keys
            traffic *= 8
        fused = self._bodies[kernel.callees[0]] if kernel.operation == "fusion" else []
        return max(LAUNCH, traffic / BANDWIDTH, sum(step.operations for step in fused) / RATE)

    def totals(self, trips: Mapping[tuple[int, int], int] | None = None) -> Counter[str]:
        """The launches, the waits, and the seconds that the model gives them."""
        totals: Counter[str] = Counter()
        for kernel, count in self._runs(self._entry, 1, trips):
            if kernel is None:
                totals.update(waits=count, seconds=count * WAIT)
            else:
                totals.update(launches=count, seconds=count * self._seconds(kernel))
        return totals
