"""This module finds where a surface passes through itself, and undoes that."""

from __future__ import annotations

import numpy as np

from mrseg.image.lattice import Array
from mrseg.mesh.compiled import compiled
from mrseg.mesh.triangles import Mesh

CELL_MM = 1.5  # faces are compared within cells of about their own size
SMOOTHING_ROUNDS = 4  # most crossings are small wrinkles, which these iron out
RETREAT = 0.15  # of the way back, in each later round
MOST_ROUNDS = 40

Vector = tuple[float, float, float]


def crossing_faces(mesh: Mesh, vertices: Array, moved: Array | None = None) -> Array:
    """Return the mask of the faces that cut a face with which they share no vertex.

    With the numbers of the vertices that were `moved`, only pairs that hold one are looked at.
    """
    suspect = np.full(mesh.count, moved is None)
    if moved is not None:
        suspect[moved] = True
    return _crossing((vertices - vertices.min(axis=0)) / np.float32(CELL_MM), mesh.faces, suspect)


def untangled(mesh: Mesh, vertices: Array, origin: Array) -> Array:
    """Return the vertices, changed around any faces that cross until none do.

    `origin` is a surface without crossings from which they came. They are smoothed first, and
    where that does not help, they go back towards it.
    """
    vertices, moved = vertices.copy(), None
    for done in range(MOST_ROUNDS):
        corners = np.unique(mesh.faces[crossing_faces(mesh, vertices, moved)])
        if not len(corners):
            break
        moved = mesh.widened(corners, 1 + done // 10)
        if done < MOST_ROUNDS // 2:
            mesh.relax(vertices, corners, 2)
        if done >= SMOOTHING_ROUNDS:
            share = RETREAT if done < MOST_ROUNDS // 2 else 0.5
            vertices[moved] += share * (origin[moved] - vertices[moved])
    return vertices


@compiled
def _crossing(vertices: Array, faces: Array, suspect: Array) -> Array:
    """Return which faces cross. `vertices` are counted in cells, from 0."""
    boxes = np.empty((len(faces), 6), np.float32)
    due = np.empty(len(faces), np.bool_)
    for face in range(len(faces)):
        a, b, c = faces[face, 0], faces[face, 1], faces[face, 2]
        due[face] = suspect[a] | suspect[b] | suspect[c]
        for axis in range(3):
            ends = vertices[a, axis], vertices[b, axis], vertices[c, axis]
            boxes[face, axis], boxes[face, 3 + axis] = min(ends), max(ends)
    starts, members, rows, columns = _faces_by_cell(boxes, due)

    crossing = np.zeros(len(faces), np.bool_)
    for cell in range(len(starts) - 1):
        for first in range(starts[cell], starts[cell + 1]):
            one = members[first]
            for second in range(first + 1, starts[cell + 1]):
                other, close = members[second], True
                for axis in range(3):
                    close &= boxes[one, axis] <= boxes[other, 3 + axis]
                    close &= boxes[other, axis] <= boxes[one, 3 + axis]
                    for corner in range(3):
                        close &= faces[one, axis] != faces[other, corner]
                if not (close & (due[one] | due[other])):
                    continue
                # A pair can share several cells, and is judged in the first of them.
                i = int(max(boxes[one, 0], boxes[other, 0]))
                j = int(max(boxes[one, 1], boxes[other, 1]))
                k = int(max(boxes[one, 2], boxes[other, 2]))
                if cell == (i * rows + j) * columns + k:
                    p, q = _corners(vertices, faces, one), _corners(vertices, faces, other)
                    if _pierces(p, q) or _pierces(q, p):
                        crossing[one] = crossing[other] = True
    return crossing


@compiled
def _faces_by_cell(boxes: Array, due: Array) -> tuple[Array, Array, int, int]:
    """List the faces whose boxes reach each cell, for those cells that a `due` face reaches.

    Returns where each cell's list starts, the lists, and the grid's last two sizes.
    """
    slabs = rows = columns = 0
    for box in boxes:
        slabs, rows = max(slabs, int(box[3]) + 1), max(rows, int(box[4]) + 1)
        columns = max(columns, int(box[5]) + 1)
    starts = np.zeros(slabs * rows * columns + 1, np.int32)
    wanted, members = np.zeros(len(starts), np.bool_), np.empty(0, np.int32)
    for stage in range(3):  # mark the cells, count their faces, and fill in the lists
        if stage == 2:
            for cell in range(1, len(starts)):
                starts[cell] += starts[cell - 1]
            members = np.empty(starts[-1], np.int32)
        for face in range(len(boxes)):
            if stage == 0 and not due[face]:
                continue
            for i in range(int(boxes[face, 0]), int(boxes[face, 3]) + 1):
                for j in range(int(boxes[face, 1]), int(boxes[face, 4]) + 1):
                    for k in range(int(boxes[face, 2]), int(boxes[face, 5]) + 1):
                        cell = (i * rows + j) * columns + k
                        if stage == 0:
                            wanted[cell] = True
                        elif stage == 1:
                            starts[cell] += wanted[cell]
                        elif wanted[cell]:
                            starts[cell] -= 1
                            members[starts[cell]] = face
    return starts, members, rows, columns


@compiled
def _corners(vertices: Array, faces: Array, face: int) -> tuple[Vector, Vector, Vector]:
    """Return the three corners of a face."""
    a, b, c = faces[face, 0], faces[face, 1], faces[face, 2]
    return (
        (vertices[a, 0], vertices[a, 1], vertices[a, 2]),
        (vertices[b, 0], vertices[b, 1], vertices[b, 2]),
        (vertices[c, 0], vertices[c, 1], vertices[c, 2]),
    )


@compiled
def _pierces(one: tuple[Vector, Vector, Vector], other: tuple[Vector, Vector, Vector]) -> bool:
    """Return whether an edge of one triangle passes through the other."""
    a, b, c = other
    heights = _volume(a, b, c, one[0]), _volume(a, b, c, one[1]), _volume(a, b, c, one[2])
    for start, end in (0, 1), (1, 2), (2, 0):
        if heights[start] * heights[end] < 0:
            p, q = one[start], one[end]
            turns = _volume(p, q, a, b), _volume(p, q, b, c), _volume(p, q, c, a)
            if min(turns) > 0 or max(turns) < 0:
                return True
    return False


@compiled
def _volume(p: Vector, q: Vector, r: Vector, s: Vector) -> float:
    """Return six times the signed volume of a tetrahedron."""
    x, y, z = np.float64(p[0]), np.float64(p[1]), np.float64(p[2])
    a, b, c = q[0] - x, q[1] - y, q[2] - z
    d, e, f = r[0] - x, r[1] - y, r[2] - z
    return (
        (b * f - c * e) * (s[0] - x) + (c * d - a * f) * (s[1] - y) + (a * e - b * d) * (s[2] - z)
    )
