"""Read the text of a program that XLA compiled for a GPU."""

import math
import re
from typing import NamedTuple

import numpy as np

_HEADER = re.compile(r"(ENTRY )?%(?P<name>\S+) .*\{$")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%\S+ = (?P<type>.*?) (?P<kind>[a-z][a-z-]*)\((?P<rest>.*)")
_ARRAY = re.compile(r"\b(?:pred|b?[fsu](\d+))\[([\d,]*)\]")
_LAUNCHES = {"fusion", "custom-call", "copy", "sort"}


class Instruction(NamedTuple):
    kind: str
    written: int
    rest: str


class Program:
    def __init__(self, text):
        self.computations = {}
        for line in text.splitlines():
            if header := _HEADER.match(line):
                body = self.computations["entry" if header[1] else header["name"]] = []
            elif found := _INSTRUCTION.match(line):
                body.append(Instruction(found["kind"], _bytes(found["type"]), found["rest"]))

    def instructions(self):
        return [each for body in self.computations.values() for each in body]

    def count(self, kind):
        return sum(each.kind == kind for each in self.instructions())

    def exchanges(self):
        """The bytes of each exchange between devices."""
        kinds = "all-", "collective-", "reduce-scatter"
        return [each.written for each in self.instructions() if each.kind.startswith(kinds)]

    def cost(self, steps, name="entry"):
        """Launches, bytes written and host waits, if no instance needs a fallback.

        A loop of unknown length takes `steps` turns, and the host reads its condition before each
        and after the last. A branch costs one wait and its dearer side.
        """
        total = np.zeros(3, np.int64)
        for kind, written, rest in self.computations[name]:
            if kind in _LAUNCHES:
                total += 1, written, 0
            elif kind == "while":
                body, condition = (
                    re.search(rf"{x}=%([\w.-]+)", rest)[1] for x in ("body", "condition")
                )
                if known := re.search(r'known_trip_count":\{"n":"(\d+)', rest):
                    total += int(known[1]) * self.cost(steps, body)
                else:
                    turns = 0 if "_later_stages" in rest else steps
                    total += turns * self.cost(steps, body)
                    total += (turns + 1) * (self.cost(steps, condition) + np.array([0, 0, 1]))
            elif kind in ("conditional", "call"):
                sides = [x for x in re.findall(r"%([\w.-]+)", rest) if x in self.computations]
                total += np.max([self.cost(steps, side) for side in sides], axis=0)
                total += 0, 0, kind == "conditional"
        return total


def _bytes(types):
    shapes = ((int(bits or 8), re.findall(r"\d+", shape)) for bits, shape in _ARRAY.findall(types))
    return sum(bits // 8 * math.prod(map(int, shape)) for bits, shape in shapes)
