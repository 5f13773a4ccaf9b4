"""Cell lists, by which each agent finds those near it at a cost that does not grow with the swarm.

Cells are a reach wide. A large domain's cells wrap round a table of a few entries an agent, so that the
cost does not grow with the domain either. What shares an entry by chance is told apart by its distance.
"""

import math
from typing import NamedTuple

import numpy as np

from mfcbf_gym.checks import Array
from mfcbf_gym.compiled import inlined, kernel
from mfcbf_gym.compiled.vectors import Vector, at, put
from mfcbf_gym.geometry.domain import Frame, shortest
from mfcbf_gym.geometry.grids import Shape, in_cells

AROUND = 9  # the cells round a point: its own, and eight beside it
_ENTRIES_AN_AGENT = 4

Cell = tuple[int, int]  # its column and its row


class Cells(NamedTuple):
    frame: Frame
    columns: int  # of the table; 1, or at least 3
    rows: int
    across: Shape  # the cells across the domain
    column: Array  # of each agent
    row: Array
    starts: Array  # entry e holds agents[starts[e] : starts[e + 1]]
    agents: Array
    found: Array  # what the last call of `near_agent` or `near_point` listed


@inlined
def _across(length: float, reach: float, most: int) -> tuple[int, int]:
    """Return the number of cells along a side, and that of the table's entries, which divides it."""
    cells = int(min(length / (reach + 1e-300), 2.0**40))
    entries = min(cells, max(most, 3)) if cells >= 3 else 1
    return max(cells // entries, 1) * entries, entries


@inlined
def _cell_at(frame: Frame, across: Shape, table: Shape, point: Vector) -> Cell:
    """Return a point's column and row in the table, given the numbers of cells across the domain."""
    x, y = np.floor(in_cells(frame, across, point))
    return int(x) % table[0], int(y) % table[1]


@kernel
def sort_into_cells(frame: Frame, points: Array, reach: float) -> Cells:
    size = points.shape[1]
    room = _ENTRIES_AN_AGENT * size
    short = _across(frame.size.y, reach, int(math.sqrt(room)))[1]
    wide, columns = _across(frame.size.x, reach, room // short)
    high, rows = _across(frame.size.y, reach, room // columns)
    column = np.empty(size, np.int64)
    row = np.empty(size, np.int64)
    agents = np.empty(size, np.int64)
    starts = np.zeros(columns * rows + 2, np.int64)
    for i in range(size):
        column[i], row[i] = _cell_at(frame, (wide, high), (columns, rows), at(points, i))
        starts[column[i] * rows + row[i] + 2] += 1
    for entry in range(2, starts.size):
        starts[entry] += starts[entry - 1]
    for i in range(size):
        entry = column[i] * rows + row[i] + 1
        agents[starts[entry]] = i
        starts[entry] += 1
    return Cells(frame, columns, rows, (wide, high), column, row, starts, agents, np.empty(size, np.int64))


@inlined
def _beside(index: int, shift: int, count: int) -> int:
    return count - 1 if index + shift < 0 else 0 if index + shift == count else index + shift


@inlined
def _list_around(cells: Cells, column: int, row: int) -> int:
    """List the agents of 3 × 3 cells. Three cells of a column lie together, unless they wrap round."""
    count = np.uint64(0)
    together = 0 < row < cells.rows - 1
    for right in range(-1, 2) if cells.columns > 1 else range(1):
        first = _beside(column, right, cells.columns) * cells.rows
        for up in range(-1, 0 if together else 2) if cells.rows > 1 else range(1):
            entry = np.uint64(first + _beside(row, up, cells.rows))
            last = cells.starts[entry + np.uint64(3 if together else 1)]
            for place in range(np.uint64(cells.starts[entry]), np.uint64(last)):
                cells.found[count] = cells.agents[place]
                count += np.uint64(1)
    return int(np.int64(count))


@inlined
def near_agent(cells: Cells, i: int) -> int:
    """List all agents that may be within reach of agent i, itself too, in `cells.found`. Return how many."""
    return _list_around(cells, cells.column[i], cells.row[i])


@inlined
def cell_at(cells: Cells, point: Vector) -> Cell:
    return _cell_at(cells.frame, cells.across, (cells.columns, cells.rows), point)


@inlined
def near_point(cells: Cells, point: Vector) -> int:
    """List the same round any point."""
    column, row = cell_at(cells, point)
    return _list_around(cells, column, row)


@inlined
def sort_found(cells: Cells, count: int) -> None:
    """Put the listed agents in the order of their indices, which does not depend on the cells."""
    found = cells.found
    for last in range(1, count):
        agent = found[last]
        place = last
        while place and found[place - 1] > agent:
            found[place] = found[place - 1]
            place -= 1
        found[place] = agent


@inlined
def cell_around(cells: Cells, cell: Cell, k: int) -> range:
    """Return the range in `cells.agents` of the k-th cell round one. In a crowd, a loop on it vectorises."""
    right = k // 3 - 1
    up = k % 3 - 1
    if (right and cells.columns == 1) or (up and cells.rows == 1):
        return range(0)
    entry = _beside(cell[0], right, cells.columns) * cells.rows + _beside(cell[1], up, cells.rows)
    return range(cells.starts[entry], cells.starts[entry + 1])


@kernel
def in_order(cells: Cells, vectors: Array) -> Array:
    """Return the agents' (2, N) vectors in the order of `cells.agents`."""
    out = np.empty(vectors.shape)
    for place, i in enumerate(cells.agents):
        put(out, place, at(vectors, i))
    return out


@inlined
def offset(frame: Frame, points: Array, i: int, j: int) -> Vector:
    """Return the shortest vector to point i from point j."""
    return shortest(frame, at(points, i) - at(points, j))


@kernel
def nearest(frame: Frame, points: Array, reach: float, count: int) -> Array:
    """Return each agent's nearest others within reach, (N, count), the nearest first and then −1."""
    cells = sort_into_cells(frame, points, reach)
    squares = np.empty(count)
    found = np.empty((points.shape[1], count), np.int64)
    for i in range(len(found)):
        for place in range(count):
            found[i, place] = -1
            squares[place] = reach * reach
        for entry in range(near_agent(cells, i)):
            j = cells.found[entry]
            place = count - 1
            apart = offset(frame, points, i, j)
            squared = apart @ apart
            if j != i and squared < squares[place]:
                while place and squared < squares[place - 1]:
                    found[i, place] = found[i, place - 1]
                    squares[place] = squares[place - 1]
                    place -= 1
                found[i, place] = j
                squares[place] = squared
    return found
